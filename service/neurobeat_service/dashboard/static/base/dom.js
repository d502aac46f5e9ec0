// Builds elements. A string child becomes a text node, so users' text is never read as markup.

const isShown = (child) => child != null && child !== false && child !== "";

/** `h("p.note", {title: "…", onclick}, "text", child)`. The attributes are optional, and false ones are left out. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = document.createElement(tag);
  if (classes.length) node.className = classes.join(" ");
  if (children[0]?.constructor === Object) setAttributes(node, children.shift());
  return fill(node, children);
}

export function svg(tag, attributes = {}, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  setAttributes(node, attributes);
  return fill(node, children);
}

export function setAttributes(node, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node[name] = value;
    else if (value == null || value === false) node.removeAttribute(name);
    else if (node.getAttribute(name) !== String(value)) node.setAttribute(name, value);
  }
}

export function fill(node, ...children) {
  node.replaceChildren(...children.flat(3).filter(isShown));
  return node;
}

/** Writing the same text again would cost a layout, and make a screen reader repeat it. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

const filledFrom = new WeakMap();

/** Fills a node anew only when its data has changed, so that a button is not replaced under a finger. */
export function fillOnChange(node, data, build) {
  const key = JSON.stringify(data);
  if (filledFrom.get(node) === key) return;
  filledFrom.set(node, key);
  const focusable = () => [...node.querySelectorAll("a, button")];
  const place = focusable().indexOf(document.activeElement);
  fill(node, build());
  if (place >= 0) (focusable()[place] ?? focusable().at(-1))?.focus();
}
