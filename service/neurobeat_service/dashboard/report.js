// Draws the report. It follows charts.js in the same module.

const data = JSON.parse(document.querySelector("#data").textContent);
const two = (count) => String(Math.floor(count)).padStart(2, "0");
const formatTime = (t) =>
  data.has_clock
    ? new Date(t * 1000).toISOString().slice(5, 19).replace("T", " ").replace(/:00$/, "")
    : `${two(t / 3600)}:${two((t / 60) % 60)}:${two(t % 60)}`;
const hasData = ({ source, series }) => data[source].some((row) => Object.keys(series).some((name) => row[name] != null));

const charts = new Charts(document.querySelector(".charts"), { height: 140, formatTime, zoomable: true }, hasData);
charts.draw(data, data.span);
if (charts.plots.length) {
  const times = data.has_clock ? "Times are in UTC" : "Times count from the start";
  document.querySelector(".hint").textContent =
    `${times}, pressures are in mmHg, and invalid windows are left out. Drag to zoom in, and double-click to go back.`;
}
document.querySelector(".alerts").append(...data.alerts.map((alert) => alertItem(alert, formatTime(alert.t))));
