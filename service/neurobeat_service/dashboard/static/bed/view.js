// The bed view: the heading, current numbers and tabs of one stay. It is rebuilt when the bed gets a new stay.

import { h, renderOnChange, setAttributes, setChildren } from "../base/dom.js";
import { toSeconds } from "../base/times.js";
import { stayList } from "../pages/stays.js";
import { request } from "../shell/api.js";
import { bedUrl, currentRoute } from "../shell/routes.js";
import { latestOnly } from "../shell/timers.js";
import { bedLabel, button, card, note, renderAsync, stayTags } from "../shell/widgets.js";
import { Vitals } from "../ward/vitals.js";
import { openAdmitDialog, openDischargeDialog, openJoinDialog, openLabelDialog, openMoveDialog } from "./admissions.js";
import { alertsTab } from "./alert-history.js";
import { eventsTab, openMarkEventDialog } from "./events.js";
import { filesTab } from "./files.js";
import { handoverTab } from "./handover.js";
import { StayContext } from "./stay-context.js";
import { studiesTab } from "./studies.js";
import { thresholdsTab } from "./thresholds.js";
import { trendsTab } from "./trends.js";
import { openUploadDialog } from "./upload.js";

const staysTab = ({ app, bedName }, signal) => card(`Stays in ${bedLabel(bedName)}`, stayList(app, bedName, signal));

const TABS = {
  trends: { label: "Trends", render: trendsTab },
  handover: { label: "Handover", render: handoverTab },
  alerts: { label: "Alerts", render: alertsTab },
  events: { label: "Events", render: eventsTab },
  studies: { label: "Studies", render: studiesTab },
  thresholds: { label: "Thresholds", render: thresholdsTab },
  files: { label: "Files", render: filesTab },
  stays: { label: "Stays", render: staysTab },
};

function stayButtons(context, stay, signal) {
  const dialogButton = (label, openDialog) => button(label, () => openDialog(context, signal));
  const admitButton = button("Admit", () => openAdmitDialog(context.app, context.bedName, signal));
  const currentStayButtons = [
    stay.provisional && dialogButton("Join to the stay before", openJoinDialog),
    stay.admitted ? dialogButton("Label", openLabelDialog) : admitButton,
    dialogButton("Move", openMoveDialog),
    dialogButton("Discharge", openDischargeDialog),
  ];
  return h("div.buttons", dialogButton("Mark event", openMarkEventDialog), context.isCurrent && currentStayButtons);
}

function stayHeading(context, signal) {
  const { app, bedName } = context;
  const heading = h("div.heading.bed-heading");
  const formatTime = (time) => app.clock.dateTime(toSeconds(time));
  // `latest` changes with every sample, and is left out so that the buttons are not rebuilt each time.
  function update({ latest: _, ...stay }) {
    renderOnChange(heading, stay, () => [
      h("h1", bedLabel(bedName)),
      h("p.label", stay.label, stayTags(stay)),
      note(stay.end ? `${formatTime(stay.start)} to ${formatTime(stay.end)}` : `Since ${formatTime(stay.start)}`),
      app.canEdit && stayButtons(context, stay, signal),
    ]);
  }
  update(context.stay);
  context.subscribe((bed) => update(bed.stay), signal);
  return heading;
}

function endedNotice({ bedName }) {
  return h("p.notice", h("b", "This stay has ended."), h("a", { href: bedUrl(bedName) }, "See the bed as it is now"));
}

function vitalsCard(context, signal) {
  const vitals = new Vitals(context.app, { hasSparklines: false });
  // A tile shows the signal quality in its header. Here it goes beside the status.
  vitals.status.replaceWith(h("div.signal", vitals.quality));
  vitals.quality.after(vitals.status);
  context.subscribe((bed) => vitals.update(bed), signal);
  return h("section.card.current-vitals", { "aria-label": "Current values" }, vitals.nodes);
}

function tabs(context, signal) {
  const links = Object.entries(TABS).map(([name, { label }]) => h("a", { href: context.tabUrl(name) }, label));
  const container = h("div.tab");
  const nextSignal = latestOnly(signal);
  function renderTab() {
    const route = currentRoute();
    const name = Object.hasOwn(TABS, route.tab ?? "") ? route.tab : "trends";
    for (const link of links) setAttributes(link, { "aria-current": link.hash === context.tabUrl(name) && "page" });
    setChildren(container, TABS[name].render(context, nextSignal(), route));
  }
  addEventListener("hashchange", renderTab, { signal });
  renderTab();
  return [h("nav.tabs", { "aria-label": "Parts of the stay" }, links), container];
}

function stayContent(context, signal) {
  return [
    stayHeading(context, signal),
    context.isCurrent ? vitalsCard(context, signal) : endedNotice(context),
    tabs(context, signal),
  ];
}

function emptyBedContent(app, bedName, signal) {
  const buttons = [
    button("Admit", () => openAdmitDialog(app, bedName, signal)),
    button("Upload a recording", () => openUploadDialog(app, bedName)),
  ];
  return [
    h("div.heading", h("h1", bedLabel(bedName)), app.canEdit && h("div.buttons", buttons)),
    h("p.notice", h("b", "This bed is empty."), "A new stay starts when a patient is admitted or when data arrives."),
    staysTab({ app, bedName }, signal),
  ];
}

function renderCurrentStay(root, app, bedName, viewSignal) {
  const nextSignal = latestOnly(viewSignal);
  let renderedStayId;
  app.ward.subscribe(() => {
    const stay = app.ward.bed(bedName)?.stay;
    const stayId = stay?.id ?? null;
    if (stayId === renderedStayId) return;
    renderedStayId = stayId;
    const signal = nextSignal();
    setChildren(root, stay ? stayContent(new StayContext(app, stay), signal) : emptyBedContent(app, bedName, signal));
  }, viewSignal);
}

function renderPastStay(root, app, route, signal) {
  renderAsync(root, signal, async () => {
    const context = new StayContext(app, await request(`stays/${route.stay}`, { signal }));
    if (!context.isCurrent) return stayContent(context, signal);
    // The stay has not ended, so it is shown at its bed's own URL.
    location.replace(context.tabUrl(route.tab));
  });
}

/** Renders the bed view for the stay that the route names, or else for the bed's current stay. */
export function renderBedView(root, app, signal, route) {
  document.title = `${bedLabel(route.bed)} · neurobeat`;
  if (route.stay) renderPastStay(root, app, route, signal);
  else renderCurrentStay(root, app, route.bed, signal);
}
