// What this browser remembers: never a token, and nothing about a patient. Storage may be forbidden.

export function recall(name) {
  try {
    return JSON.parse(localStorage.getItem(`neurobeat-${name}`));
  } catch {
    return null;
  }
}

export function remember(name, value) {
  try {
    localStorage.setItem(`neurobeat-${name}`, JSON.stringify(value));
  } catch {
    // It then lasts until the page is loaded again.
  }
}
