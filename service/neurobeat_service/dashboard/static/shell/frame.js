// The top of every page, and the banner that says when the numbers are not live.

import { fill, h, setText } from "../base/dom.js";
import { currentTheme, setTheme } from "../base/theme.js";
import { roughly } from "../base/times.js";
import { showHelp } from "../pages/help.js";
import { remember } from "./memory.js";
import { onAbort } from "./pacing.js";
import { signOut } from "./sign-in.js";
import { button } from "./widgets.js";

const PLACES = { Ward: "#/", Stays: "#/stays", Status: "#/status" };

function themeButton(signal) {
  const other = () => (currentTheme() === "dark" ? "light" : "dark");
  const toggle = button("", () => {
    remember("theme", other());
    setTheme(other());
  });
  const label = () => setText(toggle, other() === "dark" ? "Dark" : "Light");
  addEventListener("themechange", label, { signal });
  label();
  return toggle;
}

function trouble(watch) {
  if (watch.isLost)
    return `No connection to the service for ${roughly(watch.sinceS())}. Numbers and alerts are not live.`;
  return watch.ward?.pipeline.ok === false ? `Processing has stalled. ${watch.ward.pipeline.message}` : "";
}

export function showFrame({ session, clock, watch }, signal) {
  const [places, tools, banner] = ["#places", "#tools", "#banner"].map((id) => document.querySelector(id));
  const time = h("b");
  const zone = h("small", clock.zone, session.timezone ? "" : " (browser)");
  const user = h("span.user", session.name, session.name !== session.role && ` (${session.role})`);
  fill(
    places,
    Object.entries(PLACES).map(([name, href]) => h("a", { href }, name)),
  );
  fill(
    tools,
    h("p.clock", zone, time),
    button("Help", () => showHelp(signal)),
    themeButton(signal),
    user,
    button("Sign out", signOut),
  );
  let announced = null;
  watch.addEventListener("change", () => {
    // A screen reader hears the banner once, and not at each second that it counts.
    banner.ariaLive = announced === Boolean(trouble(watch)) ? "off" : "assertive";
    announced = Boolean(trouble(watch));
    banner.hidden = !announced;
    setText(banner, trouble(watch));
    setText(time, watch.isLost || !watch.ward ? "––:––" : clock.time(watch.now()));
  });
  onAbort(signal, () => {
    for (const node of [places, tools, banner]) fill(node);
    banner.hidden = true;
  });
}
