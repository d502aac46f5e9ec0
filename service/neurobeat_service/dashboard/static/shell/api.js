// The client for the public HTTP API. The session cookie authenticates each request.

const DEFAULT_TIMEOUT_S = 20;
const PAGE_SIZE = 5000;
const NO_RESPONSE = "The service does not answer.";

/** A failed request. `status` is the HTTP status, or 0 if there was no response. */
export class ApiError extends Error {
  constructor(message, status = 0) {
    super(message);
    this.status = status;
  }
}

/** Builds the URL of an API path. An array repeats its parameter, and empty values are left out. */
export function apiUrl(path, query = {}) {
  const url = new URL(`api/v1/${path}`, document.baseURI);
  for (const [name, values] of Object.entries(query)) {
    for (const value of [values].flat()) {
      if (value != null && value !== "") url.searchParams.append(name, value);
    }
  }
  return url;
}

function readJson(response) {
  const isJson = response.headers.get("content-type")?.includes("json");
  return isJson && response.status !== 204 ? response.json() : null;
}

async function readFile(response) {
  const blob = await response.blob();
  const [, name] = /filename="(.*)"/.exec(response.headers.get("content-disposition"));
  return new File([blob], name, { type: response.headers.get("content-type") });
}

async function fetchWithTimeout(path, options) {
  const { method, query, body, headers, signal, asFile, timeoutS = DEFAULT_TIMEOUT_S } = options;
  // With AbortSignal.any, a long-lived signal would keep every request in memory.
  const controller = new AbortController();
  const abort = () => controller.abort();
  const timer = setTimeout(abort, timeoutS * 1000);
  signal?.addEventListener("abort", abort);
  const isJson = body && !(body instanceof Blob);
  try {
    const response = await fetch(apiUrl(path, query), {
      method,
      headers: { ...(isJson && { "Content-Type": "application/json" }), ...headers },
      body: isJson ? JSON.stringify(body) : body,
      cache: "no-store",
      signal: controller.signal,
    });
    const read = asFile && response.ok ? readFile : readJson;
    return { response, content: await read(response) };
  } catch {
    throw new ApiError(NO_RESPONSE);
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener("abort", abort);
  }
}

/**
 * Sends a request and returns its JSON, or a File if `asFile` is set. It always throws once `signal` has aborted, so
 * that a response about one patient never reaches the view of the next.
 */
export async function request(path, options = {}) {
  options.signal?.throwIfAborted();
  const { response, content } = await fetchWithTimeout(path, options);
  options.signal?.throwIfAborted();
  if (response.ok) return content;
  if (response.status === 401) endSession({ reason: "You have been signed out." });
  throw new ApiError(content?.detail ?? `${NO_RESPONSE} (${response.status})`, response.status);
}

/** Fetches every page of a paginated list, and returns all of its items. */
export async function requestAllPages(path, { query, signal }) {
  const items = [];
  let cursor = null;
  do {
    const page = await request(path, { query: { ...query, cursor, limit: PAGE_SIZE }, signal });
    items.push(...page.items);
    cursor = page.next;
  } while (cursor);
  return items;
}

/** Ends the page's session. `detail` holds a `reason` to show, or a `token` for the next session. */
export const endSession = (detail) => dispatchEvent(new CustomEvent("sessionend", { detail }));

/** Ignores a failed or aborted request, for a task that is polled anyway. Any other error is a bug, and is rethrown. */
export function ignoreRequestError(error) {
  if (error.status == null && error.name !== "AbortError") throw error;
}
