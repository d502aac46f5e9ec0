// Mouse, touch and keyboard control of the trend charts.

const MIN_DRAG_PX = 6;
const CURSOR_STEPS_PER_SPAN = 100;

/** Binds the pointer: moving sets the cursor, dragging zooms, a click opens a window, and a double-click resets. */
export function bindPointer(area, stack) {
  let press = null;
  const timeOf = (event) => stack.timeAt(event.clientX);
  const isDrag = (event) => press && Math.abs(event.clientX - press.x) >= MIN_DRAG_PX;
  const isPressedWindowPanel = (panel) => panel.spec.source === "windows" && press?.panel.contains(panel.plot.root);
  function endPress() {
    press = null;
    stack.showSelection(null);
  }
  area.onpointerdown = (event) => {
    if (event.button || !event.target.closest(".plot")) return;
    press = { x: event.clientX, t: timeOf(event), panel: event.target.closest(".panel") };
    area.setPointerCapture(event.pointerId);
    stack.setCursor(press.t);
  };
  area.onpointermove = (event) => {
    const showsCursor = press || event.target.closest(".plot");
    stack.setCursor(showsCursor ? timeOf(event) : null);
    if (press) stack.showSelection(isDrag(event) ? [press.t, timeOf(event)] : null);
  };
  area.onpointerup = (event) => {
    if (isDrag(event)) stack.zoomTo([press.t, timeOf(event)].sort((a, b) => a - b));
    else if (stack.panels.some(isPressedWindowPanel)) stack.openWindow();
    endPress();
  };
  area.onpointercancel = endPress;
  area.onpointerleave = (event) => {
    // Lifting a finger also fires this event, and the values that it pointed at should stay.
    if (event.pointerType === "mouse") stack.setCursor(null);
  };
  area.ondblclick = () => stack.zoomTo(null);
}

/** Binds the keys: the arrows move the cursor or pan, + and - zoom, 0 resets, and Enter opens a window. */
export function bindKeyboard(area, stack) {
  function moveCursor(direction) {
    const [start, end] = stack.view.span;
    const t = (stack.cursorTime ?? end) + (direction * (end - start)) / CURSOR_STEPS_PER_SPAN;
    stack.setCursor(Math.min(Math.max(t, start), end));
  }
  area.onblur = () => stack.setCursor(null);
  area.onkeydown = (event) => {
    const move = (direction) => (event.shiftKey ? stack.pan(direction / 2) : moveCursor(direction));
    const actions = {
      ArrowLeft: () => move(-1),
      ArrowRight: () => move(1),
      "+": () => stack.scaleSpan(0.5),
      "=": () => stack.scaleSpan(0.5),
      "-": () => stack.scaleSpan(2),
      0: () => stack.zoomTo(null),
      Enter: () => stack.openWindow(),
    };
    const action = actions[event.key];
    if (!action || !stack.view.span || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
  };
}
