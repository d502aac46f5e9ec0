// The header of every page: navigation, clock, buttons, and the banner that warns when the data is not live.

import { h, setChildren, setText } from "../base/dom.js";
import { currentTheme, setTheme } from "../base/theme.js";
import { formatShortDuration } from "../base/times.js";
import { openHelpDialog } from "../pages/help.js";
import { signOut } from "./sign-in.js";
import { saveSetting } from "./storage.js";
import { onAbort } from "./timers.js";
import { button } from "./widgets.js";

const NAVIGATION = { Ward: "#/", Stays: "#/stays", Status: "#/status" };

function themeButton(signal) {
  const otherTheme = () => (currentTheme() === "dark" ? "light" : "dark");
  const toggle = button("", () => {
    saveSetting("theme", otherTheme());
    setTheme(otherTheme());
  });
  const updateLabel = () => setText(toggle, otherTheme() === "dark" ? "Dark" : "Light");
  addEventListener("themechange", updateLabel, { signal });
  updateLabel();
  return toggle;
}

function bannerText(ward) {
  if (ward.isDisconnected) {
    const outage = formatShortDuration(ward.snapshotAgeS());
    return `No connection to the service for ${outage}. Numbers and alerts are not live.`;
  }
  const pipeline = ward.snapshot?.pipeline;
  return pipeline?.ok === false ? `New data is not being processed. ${pipeline.message}` : "";
}

/** Renders the header and keeps it up to date until `signal` aborts. */
export function renderHeader({ session, clock, ward }, signal) {
  const navigation = document.querySelector("#navigation");
  const tools = document.querySelector("#tools");
  const banner = document.querySelector("#banner");
  const time = h("b");
  const zone = h("small", clock.zone, session.timezone ? "" : " (browser)");
  const user = h("span.user", session.name, session.name !== session.role && ` (${session.role})`);
  const links = Object.entries(NAVIGATION).map(([label, href]) => h("a", { href }, label));
  const helpButton = button("Help", () => openHelpDialog(signal));
  setChildren(navigation, links);
  setChildren(tools, h("p.clock", zone, time), helpButton, themeButton(signal), user, button("Sign out", signOut));

  let wasBannerShown = null;
  ward.addEventListener("change", () => {
    const text = bannerText(ward);
    const isBannerShown = Boolean(text);
    // A screen reader should read the banner once, and not each time its counter changes.
    banner.ariaLive = isBannerShown === wasBannerShown ? "off" : "assertive";
    wasBannerShown = isBannerShown;
    banner.hidden = !isBannerShown;
    setText(banner, text);
    setText(time, ward.isDisconnected || !ward.snapshot ? "––:––" : clock.time(ward.now()));
  });
  onAbort(signal, () => {
    for (const node of [navigation, tools, banner]) setChildren(node);
    banner.hidden = true;
  });
}
