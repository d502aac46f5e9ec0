// Parsing and building the dashboard's URLs: #/, #/stays, #/status and #/beds/BED/TAB?stay=ID&span=FROM-TO.

/** The regular expression for a valid bed name. */
export const BED_PATTERN = "[A-Za-z0-9][\\w.\\-]*";

/** Parses the current URL into `page`, `bed`, `tab`, `stay` and `span`. */
export function currentRoute() {
  const [path, query] = location.hash.slice(1).split("?");
  const [, page = "", bed, tab] = path.split("/");
  const { stay, span } = Object.fromEntries(new URLSearchParams(query));
  const [, from, to] = /^(\d{1,10})-(\d{1,10})$/.exec(span)?.map(Number) ?? [];
  const isValidBed = new RegExp(`^${BED_PATTERN}$`).test(bed ?? "");
  return {
    page,
    bed: isValidBed ? bed : null,
    tab,
    stay: stay?.replace(/\W/g, ""),
    span: from < to ? [from, to] : null,
  };
}

/** Builds the URL of a bed's view. The tab and the stay are optional. */
export function bedUrl(bed, tab, stayId) {
  const tabPart = tab ? `/${tab}` : "";
  const stayPart = stayId ? `?stay=${stayId}` : "";
  return `#/beds/${bed}${tabPart}${stayPart}`;
}

/** Returns the token of a sign-in link, and removes it from the address bar and the tab's history. */
export function takeTokenFromUrl() {
  const encoded = /^#token=(.*)/.exec(location.hash)?.[1];
  if (encoded == null) return null;
  history.replaceState(null, "", location.pathname);
  return new URLSearchParams(`token=${encoded.replaceAll("+", "%2B")}`).get("token");
}
