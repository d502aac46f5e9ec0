// The public API. The session's cookie opens it.

const TIMEOUT_S = 20;
const NO_ANSWER = "The service does not answer.";

export class ApiError extends Error {
  constructor(message, status = 0) {
    super(message);
    this.status = status;
  }
}

export function apiAddress(path, query = {}) {
  const address = new URL(`api/v1/${path}`, document.baseURI);
  for (const [name, values] of Object.entries(query)) {
    for (const value of [values].flat()) if (value != null && value !== "") address.searchParams.append(name, value);
  }
  return address;
}

const documentOf = (reply) =>
  reply.headers.get("content-type")?.includes("json") && reply.status !== 204 ? reply.json() : null;
const fileOf = async (reply) =>
  new File([await reply.blob()], /filename="(.*)"/.exec(reply.headers.get("content-disposition"))[1], {
    type: reply.headers.get("content-type"),
  });

async function exchange(path, { method, query, body, headers, signal, isFile, timeoutS = TIMEOUT_S }) {
  // Not AbortSignal.any, which a long-lived signal keeps in memory for every request.
  const call = new AbortController();
  const abort = () => call.abort();
  const timer = setTimeout(abort, timeoutS * 1000);
  signal?.addEventListener("abort", abort);
  const isJson = body && !(body instanceof Blob);
  try {
    const reply = await fetch(apiAddress(path, query), {
      method,
      headers: { ...(isJson && { "Content-Type": "application/json" }), ...headers },
      body: isJson ? JSON.stringify(body) : body,
      cache: "no-store",
      signal: call.signal,
    });
    return [reply, await (isFile && reply.ok ? fileOf(reply) : documentOf(reply))];
  } catch {
    throw new ApiError(NO_ANSWER);
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener("abort", abort);
  }
}

/** Once `signal` has aborted it only throws, so an answer about one stay never reaches the view of the next. */
export async function request(path, options = {}) {
  options.signal?.throwIfAborted();
  const [reply, content] = await exchange(path, options);
  options.signal?.throwIfAborted();
  if (reply.ok) return content;
  if (reply.status === 401) endSession({ reason: "You have been signed out." });
  throw new ApiError(content?.detail ?? `${NO_ANSWER} (${reply.status})`, reply.status);
}

export const endSession = (detail) => dispatchEvent(new CustomEvent("sessionend", { detail }));

export async function allItems(path, { query, signal }) {
  const items = [];
  let cursor = null;
  do {
    const page = await request(path, { query: { ...query, cursor, limit: 5000 }, signal });
    items.push(...page.items);
    cursor = page.next;
  } while (cursor);
  return items;
}
