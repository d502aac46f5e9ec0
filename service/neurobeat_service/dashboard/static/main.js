// Signs in, then keeps the frame and the view that the address names.

import { fill } from "./base/dom.js";
import { followTheme } from "./base/theme.js";
import { ZoneClock } from "./base/times.js";
import { showAlertBar } from "./shell/alert-bar.js";
import { showFrame } from "./shell/frame.js";
import { recall } from "./shell/memory.js";
import { followAddress } from "./shell/router.js";
import { takeToken } from "./shell/routes.js";
import { sessionEnd, signIn } from "./shell/sign-in.js";
import { Watch } from "./shell/watch.js";

const main = document.querySelector("main");
followTheme(() => recall("theme"));

let entry = { token: takeToken() };
for (;;) {
  const session = await signIn(main, entry);
  const life = new AbortController();
  const app = {
    session,
    clock: new ZoneClock(session.timezone),
    watch: new Watch(life.signal),
    mayAct: session.role !== "viewer",
  };
  const ended = sessionEnd(life.signal);
  showFrame(app, life.signal);
  showAlertBar(document.querySelector("#alert-bar"), app, life.signal);
  followAddress(main, app, life.signal);
  entry = await ended;
  life.abort();
  fill(main);
}
