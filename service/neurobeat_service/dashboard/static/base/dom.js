// Helpers that build and update DOM elements. A string child becomes a text node, so user text is never read as HTML.

const isRendered = (child) => child != null && child !== false && child !== "";

/** Creates an HTML element: `h("p.note", { title, onclick }, "text", child)`. The attributes are optional. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = document.createElement(tag);
  if (classes.length) node.className = classes.join(" ");
  if (children[0]?.constructor === Object) setAttributes(node, children.shift());
  return setChildren(node, children);
}

/** Creates an SVG element. */
export function svg(tag, attributes = {}, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  setAttributes(node, attributes);
  return setChildren(node, children);
}

/** Sets attributes and `on…` event handlers. A value of null or false removes the attribute. */
export function setAttributes(node, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node[name] = value;
    else if (value == null || value === false) node.removeAttribute(name);
    else if (node.getAttribute(name) !== String(value)) node.setAttribute(name, value);
  }
}

/** Replaces a node's children. Arrays are flattened, and null, false and "" are skipped. */
export function setChildren(node, ...children) {
  node.replaceChildren(...children.flat(3).filter(isRendered));
  return node;
}

/** Sets a node's text if it differs. Writing the same text would cost a layout and make a screen reader repeat it. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

const renderedData = new WeakMap();

/** Renders a node's children only if `data` has changed, so that a button is not replaced during a click. */
export function renderOnChange(node, data, render) {
  const json = JSON.stringify(data);
  if (renderedData.get(node) === json) return;
  renderedData.set(node, json);
  const focusable = () => [...node.querySelectorAll("a, button")];
  const focusIndex = focusable().indexOf(document.activeElement);
  setChildren(node, render());
  if (focusIndex >= 0) {
    const control = focusable()[focusIndex] ?? focusable().at(-1);
    control?.focus();
  }
}

/** The size of 1 rem in CSS pixels. It grows with the screen. */
export const remPx = () => Number.parseFloat(getComputedStyle(document.documentElement).fontSize);
