// The public API, and the token that opens it.

const KEY = "neurobeat-token";

export class SignedOut extends Error {}

export const session = {
  get token() {
    return localStorage.getItem(KEY);
  },
  set token(token) {
    if (token) localStorage.setItem(KEY, token);
    else localStorage.removeItem(KEY);
  },
};

export function takeTokenFromAddress() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token) {
    session.token = token;
    history.replaceState(null, "", location.pathname);
  }
}

export async function request(path, method = "GET") {
  if (!/^[!-~]+$/.test(session.token ?? "")) throw new SignedOut();
  const headers = { Authorization: `Bearer ${session.token}` };
  const reply = await fetch(`api/v1/${path}`, { method, headers, signal: AbortSignal.timeout(8000) });
  if (reply.status === 401) throw new SignedOut();
  if (!reply.ok) throw new Error(`${path}: ${reply.status}`);
  return reply.json();
}

export function follow(cursor) {
  const address = new URL(`api/v1/live?cursor=${cursor}`, location.href.replace(/^http/, "ws"));
  const token = btoa(session.token).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
  return new WebSocket(address, ["neurobeat", `bearer.${token}`]);
}
