// Current and past stays: the ward's, or one bed's.

import { fill, h } from "../base/dom.js";
import { duration, seconds } from "../base/times.js";
import { request } from "../shell/api.js";
import { bedAddress } from "../shell/routes.js";
import { bedName, button, load, stayTags, table } from "../shell/widgets.js";

const PAGE = 200;

function stayRow(stay, { clock, watch }) {
  const [start, end] = [seconds(stay.start), seconds(stay.end)];
  const link = h(
    "a",
    { href: bedAddress(stay.bed, null, stay.end && stay.id) },
    stay.label ?? `Stay ${stay.id.slice(0, 6)}`,
  );
  const length = duration((end ?? watch.now()) - start);
  return [[link, stayTags(stay)], bedName(stay.bed), clock.moment(start), end ? clock.moment(end) : "Current", length];
}

export function stayList(app, bed, signal) {
  const holder = h("div");
  const show = (earlier, cursor) =>
    load(holder, signal, async () => {
      const page = await request("stays", { query: { bed, cursor, limit: PAGE }, signal });
      const stays = [...earlier, ...page.items];
      const rows = stays.map((stay) => stayRow(stay, app));
      const more = page.next && button("Show older stays", () => show(stays, page.next));
      return [table("Stays", ["Stay", "Bed", "From", "To", "Length>"], rows, "There has been no stay yet."), more];
    });
  show([], null);
  return holder;
}

export function showStays(root, app, signal) {
  document.title = "Stays · neurobeat";
  fill(root, h("div.heading", h("h1", "Stays")), h("section.card", stayList(app, null, signal)));
}
