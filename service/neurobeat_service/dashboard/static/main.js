// The dashboard's entry point. It signs in, renders the header, the alert bar and the current view, and starts
// again when the session ends.

import { setChildren } from "./base/dom.js";
import { initTheme } from "./base/theme.js";
import { ZoneClock } from "./base/times.js";
import { renderAlertBar } from "./shell/alert-bar.js";
import { renderHeader } from "./shell/header.js";
import { startRouter } from "./shell/router.js";
import { takeTokenFromUrl } from "./shell/routes.js";
import { signIn, waitForSessionEnd } from "./shell/sign-in.js";
import { loadSetting } from "./shell/storage.js";
import { WardState } from "./shell/ward-state.js";

const main = document.querySelector("main");
initTheme(() => loadSetting("theme"));

let signInOptions = { token: takeTokenFromUrl() };
for (;;) {
  const session = await signIn(main, signInOptions);
  const controller = new AbortController();
  const { signal } = controller;
  // The state that all views share.
  const app = {
    session,
    clock: new ZoneClock(session.timezone),
    ward: new WardState(signal),
    canEdit: session.role !== "viewer",
  };
  const sessionEnd = waitForSessionEnd(signal);
  renderHeader(app, signal);
  renderAlertBar(document.querySelector("#alert-bar"), app, signal);
  startRouter(main, app, signal);
  signInOptions = await sessionEnd;
  controller.abort();
  setChildren(main);
}
