// Addresses: #/, #/stays, #/status and #/beds/BED/TAB?stay=ID&span=FROM-TO.

export const BED_PATTERN = "[A-Za-z0-9][\\w.\\-]*";

export function currentRoute() {
  const [path, query] = location.hash.slice(1).split("?");
  const [, page = "", bed, tab] = path.split("/");
  const { stay, span } = Object.fromEntries(new URLSearchParams(query));
  const [, from, to] = /^(\d{1,10})-(\d{1,10})$/.exec(span)?.map(Number) ?? [];
  const isBed = new RegExp(`^${BED_PATTERN}$`).test(bed ?? "");
  return { page, bed: isBed ? bed : null, tab, stay: stay?.replace(/\W/g, ""), span: from < to ? [from, to] : null };
}

export const bedAddress = (bed, tab, stay) => `#/beds/${bed}${tab ? `/${tab}` : ""}${stay ? `?stay=${stay}` : ""}`;

/** The token of a sign-in link, which leaves the address bar and the tab's history at once. */
export function takeToken() {
  const written = /^#token=(.*)/.exec(location.hash)?.[1];
  if (written == null) return null;
  history.replaceState(null, "", location.pathname);
  return new URLSearchParams(`token=${written.replaceAll("+", "%2B")}`).get("token");
}
