// The list of current and past stays, for the whole ward or for one bed.

import { h, setChildren } from "../base/dom.js";
import { formatDuration, toSeconds } from "../base/times.js";
import { request } from "../shell/api.js";
import { bedUrl } from "../shell/routes.js";
import { bedLabel, button, renderAsync, stayTags, table } from "../shell/widgets.js";

const PAGE_SIZE = 200;

function stayRow(stay, { clock, ward }) {
  const start = toSeconds(stay.start);
  const end = toSeconds(stay.end);
  const href = bedUrl(stay.bed, null, stay.end && stay.id);
  const link = h("a", { href }, stay.label ?? `Stay ${stay.id.slice(0, 6)}`);
  return [
    [link, stayTags(stay)],
    bedLabel(stay.bed),
    clock.dateTime(start),
    end ? clock.dateTime(end) : "Current",
    formatDuration((end ?? ward.now()) - start),
  ];
}

/** A paginated table of the stays in one bed, or in all beds if `bedName` is null. */
export function stayList(app, bedName, signal) {
  const container = h("div");
  function loadPage(loadedStays, cursor) {
    renderAsync(container, signal, async () => {
      const page = await request("stays", { query: { bed: bedName, cursor, limit: PAGE_SIZE }, signal });
      const stays = [...loadedStays, ...page.items];
      const rows = stays.map((stay) => stayRow(stay, app));
      const moreButton = page.next && button("Show older stays", () => loadPage(stays, page.next));
      return [table("Stays", ["Stay", "Bed", "From", "To", "Length>"], rows, "There are no stays yet."), moreButton];
    });
  }
  loadPage([], null);
  return container;
}

/** Renders the Stays view. */
export function renderStaysView(root, app, signal) {
  document.title = "Stays · neurobeat";
  setChildren(root, h("div.heading", h("h1", "Stays")), h("section.card", stayList(app, null, signal)));
}
