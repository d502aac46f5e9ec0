// Mouse, touch and keys on the stack.

const SHORTEST_DRAG_PX = 6;
const CURSOR_STEPS = 100;

export function followPointer(area, stack) {
  let down = null;
  const at = (event) => stack.timeAt(event.clientX);
  const isDrag = (event) => down && Math.abs(event.clientX - down.x) >= SHORTEST_DRAG_PX;
  const letGo = () => {
    down = null;
    stack.select(null);
  };
  area.onpointerdown = (event) => {
    if (event.button || !event.target.closest(".plot")) return;
    down = { x: event.clientX, t: at(event), panel: event.target.closest(".panel") };
    area.setPointerCapture(event.pointerId);
    stack.point(down.t);
  };
  area.onpointermove = (event) => {
    stack.point(down || event.target.closest(".plot") ? at(event) : null);
    if (down) stack.select(isDrag(event) ? [down.t, at(event)] : null);
  };
  area.onpointerup = (event) => {
    if (isDrag(event)) stack.zoom([down.t, at(event)].sort((a, b) => a - b));
    else if (stack.panels.some((p) => p.spec.source === "windows" && down?.panel.contains(p.plot.root))) stack.pick();
    letGo();
  };
  area.onpointercancel = letGo;
  // A finger leaves as it lifts, and its reading should stay.
  area.onpointerleave = (event) => event.pointerType === "mouse" && stack.point(null);
  area.ondblclick = () => stack.zoom(null);
}

export function followKeys(area, stack) {
  area.onblur = () => stack.point(null);
  area.onkeydown = (event) => {
    const [start, end] = stack.view.span;
    const step = (side) => {
      if (event.shiftKey) stack.pan(side / 2);
      else stack.point(Math.min(Math.max((stack.cursorT ?? end) + (side * (end - start)) / CURSOR_STEPS, start), end));
    };
    const action = {
      ArrowLeft: () => step(-1),
      ArrowRight: () => step(1),
      "+": () => stack.scale(0.5),
      "=": () => stack.scale(0.5),
      "-": () => stack.scale(2),
      0: () => stack.zoom(null),
      Enter: () => stack.pick(),
    }[event.key];
    if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
  };
}
