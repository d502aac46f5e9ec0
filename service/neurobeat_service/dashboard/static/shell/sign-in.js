// Trades a token for a cookie. The page keeps no token.

import { fill, h, setText } from "../base/dom.js";
import { endSession, request } from "./api.js";
import { recall, remember } from "./memory.js";
import { takeToken } from "./routes.js";
import { field, toast } from "./widgets.js";

const UNKNOWN = "That token is not known.";
const RETRY_MS = 2000;

async function trade(token) {
  // A header cannot even hold other characters.
  if (!/^[ -~]+$/.test(token)) throw new Error(UNKNOWN);
  const options = { method: "POST", headers: { Authorization: `Bearer ${token}` } };
  const session = await request("session", options).catch((error) => {
    throw error.status === 401 ? new Error(UNKNOWN) : error;
  });
  if (session.role !== "feeder") return session;
  await request("session", { method: "DELETE" });
  throw new Error("A feeder's token sends data and cannot read it. Use a viewer's or a clinician's.");
}

/** A wall screen that starts before the service waits for it, and does not ask for a token. */
async function resume(main) {
  for (;;) {
    try {
      return await request("session");
    } catch (error) {
      if (error.status === 401) throw new Error("You have been signed out.");
      fill(main, h("h1.quiet", `${error.message} Trying again…`));
      await new Promise((done) => setTimeout(done, RETRY_MS));
    }
  }
}

function askForToken(main, reason) {
  const problem = h("p.problem", { role: "alert" }, reason);
  const input = h("input", { type: "password", autocomplete: "off", required: true });
  const note = h("p.note", "The first start of the service prints a sign-in link. An admin can make more tokens.");
  const form = h(
    "form.card.sign-in",
    h("h1", "Sign in"),
    field("Token", input),
    problem,
    h("button.primary", "Sign in"),
    note,
  );
  document.title = "Sign in · neurobeat";
  fill(main, form);
  input.focus();
  return new Promise((resolve) => {
    const attempt = (token) => token && trade(token.trim()).then(resolve, (error) => setText(problem, error.message));
    window.onhashchange = () => attempt(takeToken());
    form.onsubmit = (event) => {
      event.preventDefault();
      attempt(input.value);
      form.reset();
    };
  });
}

/** `reason` says why the last session ended. */
export async function signIn(main, { token, reason }) {
  // To ask with no cookie would put an error in the console at every first visit.
  const first = token
    ? trade(token)
    : reason == null && recall("signed-in")
      ? resume(main)
      : Promise.reject(new Error(reason));
  const session = await first.catch((error) => {
    remember("signed-in", false);
    return askForToken(main, error.message);
  });
  remember("signed-in", true);
  window.onhashchange = () => {
    const token = takeToken();
    if (token) endSession({ token });
  };
  return session;
}

export function sessionEnd(signal) {
  return new Promise((resolve) => addEventListener("sessionend", (event) => resolve(event.detail), { signal }));
}

export function signOut() {
  request("session", { method: "DELETE" }).then(
    () => endSession({ reason: "" }),
    (error) => toast(`You are still signed in. ${error.message}`),
  );
}
