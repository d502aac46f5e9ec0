// The welcome card, which an empty ward shows in place of its tiles.

import { h } from "../base/dom.js";
import { apiUrl } from "../shell/api.js";

const listItem = (title, text, command) => h("li", h("h3", title), h("p", text), command && h("pre", command));

/** A card that lists the ways to send data to the service. */
export function welcomeCard() {
  const exampleBody = `'[{"channel": "icp", "start": "'$(date -u +%FT%TZ)'", "rate": 0.1, "values": [14, 15]}]'`;
  const items = [
    listItem(
      "Try a simulated patient",
      "Run these commands in another terminal on the server:",
      `neurobeat simulate plateau-waves\nneurobeat replay plateau-waves.hea --bed 1 --speed max --url ${location.origin}`,
    ),
    listItem(
      "Read ICM+ exports from a folder",
      "Start the service with a folder that has one subfolder for each bed:",
      "neurobeat serve --watch /data/exports",
    ),
    listItem(
      "Receive HL7 from the monitors",
      "Start the service with the port to listen on and the addresses that may send:",
      "neurobeat serve --hl7-port 2575 --hl7-host 0.0.0.0 --hl7-sender ADDRESS",
    ),
    listItem(
      "Post samples",
      "Send them from a gateway, with a feeder token:",
      `curl ${apiUrl("beds/1/samples")} -H "Authorization: Bearer $TOKEN" \\\n  --data ${exampleBody}`,
    ),
    listItem("Upload a recording", [
      "Sign in as a clinician and use the button above. ",
      h("a", { href: "docs" }, "The API reference"),
      " describes every route.",
    ]),
  ];
  return h(
    "section.card.welcome",
    h("h2", "No bed is connected yet"),
    h("p.note", "A bed appears here when its first data arrives."),
    h("ul", items),
  );
}
