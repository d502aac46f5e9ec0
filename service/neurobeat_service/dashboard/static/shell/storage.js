// Settings kept in the browser's localStorage. Tokens and patient data are never stored here.

/** Returns a stored setting, or null if there is none or the browser blocks storage. */
export function loadSetting(name) {
  try {
    return JSON.parse(localStorage.getItem(`neurobeat-${name}`));
  } catch {
    return null;
  }
}

/** Stores a setting as JSON. */
export function saveSetting(name, value) {
  try {
    localStorage.setItem(`neurobeat-${name}`, JSON.stringify(value));
  } catch {
    // The browser blocks storage, so the choice lasts only until the page is reloaded.
  }
}
