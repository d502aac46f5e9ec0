// Addresses: #/, #/stays, #/status and #/beds/BED/TAB?stay=ID.

export function currentRoute() {
  const [path, query] = location.hash.slice(1).split("?");
  const [, page = "", bed, tab] = path.split("/");
  const stay = new URLSearchParams(query).get("stay");
  return { page, bed: /^[A-Za-z0-9][\w.-]*$/.test(bed ?? "") ? bed : null, tab, stay: stay?.replace(/\W/g, "") };
}

export const bedAddress = (bed, tab, stay) => `#/beds/${bed}${tab ? `/${tab}` : ""}${stay ? `?stay=${stay}` : ""}`;

/** The token of a sign-in link, which leaves the address bar and the tab's history at once. */
export function takeToken() {
  const written = /^#token=(.*)/.exec(location.hash)?.[1];
  if (written == null) return null;
  history.replaceState(null, "", location.pathname);
  return new URLSearchParams(`token=${written.replaceAll("+", "%2B")}`).get("token");
}
