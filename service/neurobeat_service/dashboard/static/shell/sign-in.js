// Signing in and out. A token is exchanged for a session cookie, and the page does not keep the token.

import { h, setChildren, setText } from "../base/dom.js";
import { endSession, request } from "./api.js";
import { takeTokenFromUrl } from "./routes.js";
import { loadSetting, saveSetting } from "./storage.js";
import { field, note, toast } from "./widgets.js";

const INVALID_TOKEN = "That token is not known.";
const RETRY_DELAY_MS = 2000;

async function createSession(token) {
  // An HTTP header can hold only printable ASCII.
  if (!/^[ -~]+$/.test(token)) throw new Error(INVALID_TOKEN);
  const options = { method: "POST", headers: { Authorization: `Bearer ${token}` } };
  const session = await request("session", options).catch((error) => {
    throw error.status === 401 ? new Error(INVALID_TOKEN) : error;
  });
  if (session.role !== "feeder") return session;
  await request("session", { method: "DELETE" });
  throw new Error("This is a feeder token, which can only send data. Use a viewer or clinician token.");
}

/** Resumes the cookie's session. It retries, so that a wall screen that starts before the service needs no token. */
async function resumeSession(main) {
  for (;;) {
    try {
      return await request("session");
    } catch (error) {
      if (error.status === 401) throw new Error("You have been signed out.");
      setChildren(main, h("h1.placeholder", `${error.message} Trying again…`));
      await new Promise((resolve) => setTimeout(resolve, RETRY_DELAY_MS));
    }
  }
}

async function signInWithoutForm(main, { token, reason }) {
  if (token) return createSession(token);
  // A request with no cookie would log an error in the console at every first visit.
  if (reason == null && loadSetting("signed-in")) return resumeSession(main);
  throw new Error(reason);
}

function signInWithForm(main, reason) {
  const errorMessage = h("p.problem", { role: "alert" }, reason);
  const input = h("input", { type: "password", autocomplete: "off", required: true });
  const form = h(
    "form.card.sign-in",
    h("h1", "Sign in"),
    field("Token", input),
    errorMessage,
    h("button.primary", "Sign in"),
    note("Ask your administrator for a token. The service also prints a sign-in link when it first starts."),
  );
  document.title = "Sign in · neurobeat";
  setChildren(main, form);
  input.focus();
  return new Promise((resolve) => {
    function tryToken(token) {
      if (token) createSession(token.trim()).then(resolve, (error) => setText(errorMessage, error.message));
    }
    window.onhashchange = () => tryToken(takeTokenFromUrl());
    form.onsubmit = (event) => {
      event.preventDefault();
      tryToken(input.value);
      form.reset();
    };
  });
}

/** Signs in and returns the session. `options` may hold a `token`, or the `reason` why the last session ended. */
export async function signIn(main, options) {
  const session = await signInWithoutForm(main, options).catch((error) => {
    saveSetting("signed-in", false);
    return signInWithForm(main, error.message);
  });
  saveSetting("signed-in", true);
  window.onhashchange = () => {
    const token = takeTokenFromUrl();
    if (token) endSession({ token });
  };
  return session;
}

/** Waits until the session ends, and returns the options for the next `signIn`. */
export function waitForSessionEnd(signal) {
  return new Promise((resolve) => addEventListener("sessionend", (event) => resolve(event.detail), { signal }));
}

/** Ends the session on the server, and then on the page. */
export function signOut() {
  request("session", { method: "DELETE" }).then(
    () => endSession({ reason: "" }),
    (error) => toast(`You are still signed in. ${error.message}`),
  );
}
