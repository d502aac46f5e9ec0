// The dark and light themes. Printing always uses the light one.

/** The value of a CSS variable from theme.css, such as a colour. */
export const themeValue = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);

/** The theme in use: "dark" or "light". */
export const currentTheme = () => document.documentElement.dataset.theme;

/** Switches the theme and fires `themechange`, because a canvas cannot follow CSS and must be redrawn. */
export function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
  dispatchEvent(new Event("themechange"));
}

/** Applies the user's theme, or the system's if `getUserTheme` returns none, and keeps it up to date. */
export function initTheme(getUserTheme = () => null) {
  const prefersLight = matchMedia("(prefers-color-scheme: light)");
  function apply() {
    const systemTheme = prefersLight.matches ? "light" : "dark";
    setTheme(getUserTheme() ?? systemTheme);
  }
  prefersLight.addEventListener("change", apply);
  addEventListener("beforeprint", () => setTheme("light"));
  addEventListener("afterprint", apply);
  apply();
}
