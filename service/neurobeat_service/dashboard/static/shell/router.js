// Shows the view that the address names.

import { fill, h, setAttributes } from "../base/dom.js";
import { showBed } from "../bed/view.js";
import { showStatus } from "../pages/status.js";
import { showStays } from "../pages/stays.js";
import { showWard } from "../ward/view.js";
import { succession } from "./pacing.js";
import { currentRoute } from "./routes.js";

const VIEWS = { beds: showBed, stays: showStays, status: showStatus };

export function followAddress(main, app, signal) {
  const next = succession(signal);
  let shown = null;
  fill(main, h("h1.quiet", "Loading the ward…"));
  function show() {
    const route = currentRoute();
    const page = Object.hasOwn(VIEWS, route.page) && (route.page !== "beds" || route.bed) ? route.page : "";
    // A bed's view changes its own tabs.
    const key = [page, route.bed, route.stay].join();
    if (!app.watch.ward || key === shown) return;
    const [root, isFirst] = [h(`div.view.${page || "ward"}-view`, { tabindex: -1 }), shown == null];
    shown = key;
    fill(main, root).scrollTo(0, 0);
    for (const link of document.querySelectorAll("#places a")) {
      setAttributes(link, { "aria-current": link.hash === `#/${page}` && "page" });
    }
    (VIEWS[page] ?? showWard)(root, app, next(), route);
    if (!isFirst) root.focus({ preventScroll: true });
  }
  addEventListener("hashchange", show, { signal });
  app.watch.follow(show, signal);
}
