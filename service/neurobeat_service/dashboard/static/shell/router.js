// The router, which renders the view that the URL names.

import { h, setAttributes, setChildren } from "../base/dom.js";
import { renderBedView } from "../bed/view.js";
import { renderStatusView } from "../pages/status.js";
import { renderStaysView } from "../pages/stays.js";
import { renderWardView } from "../ward/view.js";
import { currentRoute } from "./routes.js";
import { latestOnly } from "./timers.js";

const VIEWS = { beds: renderBedView, stays: renderStaysView, status: renderStatusView };

/** Renders the current view into `main`, and again when the URL changes. An unknown URL shows the ward. */
export function startRouter(main, app, signal) {
  const nextSignal = latestOnly(signal);
  let renderedKey = null;
  setChildren(main, h("h1.placeholder", "Loading the ward…"));
  function render() {
    const route = currentRoute();
    const isKnown = Object.hasOwn(VIEWS, route.page) && (route.page !== "beds" || route.bed);
    const page = isKnown ? route.page : "";
    // The tab is not in the key, because the bed view switches its own tabs.
    const key = [page, route.bed, route.stay].join();
    if (!app.ward.snapshot || key === renderedKey) return;
    const isFirstView = renderedKey == null;
    renderedKey = key;
    const root = h(`div.view.${page || "ward"}-view`, { tabindex: -1 });
    setChildren(main, root).scrollTo(0, 0);
    for (const link of document.querySelectorAll("#navigation a")) {
      setAttributes(link, { "aria-current": link.hash === `#/${page}` && "page" });
    }
    const renderView = VIEWS[page] ?? renderWardView;
    renderView(root, app, nextSignal(), route);
    if (!isFirstView) root.focus({ preventScroll: true });
  }
  addEventListener("hashchange", render, { signal });
  app.ward.subscribe(render, signal);
}
