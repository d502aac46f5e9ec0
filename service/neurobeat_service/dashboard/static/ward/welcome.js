// What an empty ward says.

import { h } from "../base/dom.js";
import { apiAddress } from "../shell/api.js";

export function welcome() {
  const way = (title, words, command) => h("li", h("h3", title), h("p", words), command && h("pre", command));
  const body = `'[{"channel": "icp", "start": "'$(date -u +%FT%TZ)'", "rate": 0.1, "values": [14, 15]}]'`;
  const ways = [
    way(
      "Try a simulated patient",
      "In another terminal on the server:",
      `neurobeat simulate plateau-waves\nneurobeat replay plateau-waves.hea --bed 1 --speed max --url ${location.origin}`,
    ),
    way(
      "Follow ICM+ exports",
      "Start the service with a folder that holds one folder for each bed:",
      "neurobeat serve --watch /data/exports",
    ),
    way(
      "Take HL7 from the monitors",
      "Name where to listen, and the addresses that may send:",
      "neurobeat serve --hl7-port 2575 --hl7-host 0.0.0.0 --hl7-sender ADDRESS",
    ),
    way(
      "Post samples",
      "From a gateway, with a feeder's token:",
      `curl ${apiAddress("beds/1/samples")} -H "Authorization: Bearer $TOKEN" \\\n  --data ${body}`,
    ),
    way("Upload a recording", [
      "Use the button above, as a clinician. ",
      h("a", { href: "docs" }, "The API reference"),
      " has every route.",
    ]),
  ];
  return h(
    "section.card.welcome",
    h("h2", "No bed is connected yet"),
    h("p.note", "A bed appears here with its first data."),
    h("ul", ways),
  );
}
