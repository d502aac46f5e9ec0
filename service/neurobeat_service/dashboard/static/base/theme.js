// Dark or light. Paper is always light.

export const themeColour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);
export const currentTheme = () => document.documentElement.dataset.theme;

/** Canvases cannot follow CSS, so they listen for `themechange`. */
export function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
  dispatchEvent(new Event("themechange"));
}

/** `chosen` gives the user's own choice, if there is one. Otherwise the system's holds. */
export function followTheme(chosen = () => null) {
  const light = matchMedia("(prefers-color-scheme: light)");
  const apply = () => setTheme(chosen() ?? (light.matches ? "light" : "dark"));
  light.addEventListener("change", apply);
  addEventListener("beforeprint", () => setTheme("light"));
  addEventListener("afterprint", apply);
  apply();
}
