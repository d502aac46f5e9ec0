// Whose bed this is, and what can be done with the stay.

import { fillOnChange, h } from "../base/dom.js";
import { seconds } from "../base/times.js";
import { bedAddress } from "../shell/routes.js";
import { bedName, button, note, stayTags } from "../shell/widgets.js";
import { markEvent } from "./events.js";
import { admit, discharge, join, move, relabel } from "./moves.js";
import { upload } from "./upload.js";

function actions(subject, stay, signal) {
  const action = (words, open) => button(words, () => open(subject, signal));
  const ofCurrent = [
    stay.provisional && action("Join to the stay before", join),
    stay.admitted ? action("Label", relabel) : button("Admit", () => admit(subject.app, subject.bed, signal)),
    action("Move", move),
    action("Discharge", discharge),
  ];
  return h("div.buttons", action("Mark event", markEvent), subject.isCurrent && ofCurrent);
}

export function stayHeading(subject, signal) {
  const { app, bed } = subject;
  const heading = h("div.heading.bed-heading");
  const when = (time) => app.clock.moment(seconds(time));
  const show = ({ latest: _, ...stay }) =>
    fillOnChange(heading, stay, () => [
      h("h1", bedName(bed)),
      h("p.label", stay.label, stayTags(stay)),
      note(stay.end ? `${when(stay.start)} to ${when(stay.end)}` : `Since ${when(stay.start)}`),
      app.mayAct && actions(subject, stay, signal),
    ]);
  show(subject.stay);
  subject.follow((entry) => show(entry.stay), signal);
  const past = h(
    "p.notice",
    h("b", "This stay has ended."),
    h("a", { href: bedAddress(bed) }, "See the bed as it is now"),
  );
  return [heading, !subject.isCurrent && past];
}

export function emptyHeading(app, bed, signal) {
  const buttons = [
    button("Admit", () => admit(app, bed, signal)),
    button("Upload a recording", () => upload(app, bed)),
  ];
  const heading = h("div.heading", h("h1", bedName(bed)), app.mayAct && h("div.buttons", buttons));
  return [heading, h("p.notice", h("b", "This bed is empty."), "An admission or new data opens a stay.")];
}
