// One stay: its heading, its numbers while it lasts, and its tabs. A new stay in the bed gets all of them anew.

import { fill, h, setAttributes } from "../base/dom.js";
import { stayList } from "../pages/stays.js";
import { request } from "../shell/api.js";
import { succession } from "../shell/pacing.js";
import { currentRoute } from "../shell/routes.js";
import { bedName, card, load } from "../shell/widgets.js";
import { Vitals } from "../ward/vitals.js";
import { showEvents } from "./events.js";
import { showFiles } from "./files.js";
import { showHandover } from "./handover.js";
import { emptyHeading, stayHeading } from "./heading.js";
import { showHistory } from "./history.js";
import { showStudies } from "./studies.js";
import { Subject } from "./subject.js";
import { showThresholds } from "./thresholds.js";
import { showTrends } from "./trends.js";

const pastStays = ({ app, bed }, signal) => card(`Stays in ${bedName(bed)}`, stayList(app, bed, signal));

const TABS = {
  trends: ["Trends", showTrends],
  handover: ["Handover", showHandover],
  alerts: ["Alerts", showHistory],
  events: ["Events", showEvents],
  studies: ["Studies", showStudies],
  thresholds: ["Thresholds", showThresholds],
  files: ["Files", showFiles],
  stays: ["Stays", pastStays],
};

function present(subject, signal) {
  const vitals = new Vitals(subject.app, { hasSparks: false });
  vitals.status.replaceWith(h("div.signal", vitals.quality));
  vitals.quality.after(vitals.status);
  subject.follow((bed) => vitals.show(bed), signal);
  return h("section.card.now", { "aria-label": "Now" }, vitals.nodes);
}

function tabs(subject, signal) {
  const links = Object.entries(TABS).map(([name, [words]]) => h("a", { href: subject.address(name) }, words));
  const [holder, next] = [h("div.tab"), succession(signal)];
  function show() {
    const route = currentRoute();
    const name = Object.hasOwn(TABS, route.tab ?? "") ? route.tab : "trends";
    for (const link of links) setAttributes(link, { "aria-current": link.hash === subject.address(name) && "page" });
    fill(holder, TABS[name][1](subject, next(), route));
  }
  addEventListener("hashchange", show, { signal });
  show();
  return [h("nav.tabs", { "aria-label": "Parts of the stay" }, links), holder];
}

function stayParts(subject, signal) {
  return [stayHeading(subject, signal), subject.isCurrent && present(subject, signal), tabs(subject, signal)];
}

function followBed(root, app, bed, signal) {
  const next = succession(signal);
  let shown;
  app.watch.follow(() => {
    const stay = app.watch.bed(bed)?.stay ?? null;
    if (shown === (stay?.id ?? null)) return;
    shown = stay?.id ?? null;
    const life = next();
    fill(
      root,
      stay ? stayParts(new Subject(app, stay), life) : [emptyHeading(app, bed, life), pastStays({ app, bed }, life)],
    );
  }, signal);
}

export function showBed(root, app, signal, route) {
  document.title = `${bedName(route.bed)} · neurobeat`;
  if (!route.stay) return followBed(root, app, route.bed, signal);
  load(root, signal, async () => {
    const subject = new Subject(app, await request(`stays/${route.stay}`, { signal }));
    if (!subject.isCurrent) return stayParts(subject, signal);
    location.replace(subject.address(route.tab));
  });
}
