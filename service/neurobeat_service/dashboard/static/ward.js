// The ward: polls for the latest numbers, and follows the websocket for trends and alerts.

import { follow, request, session, SignedOut, takeTokenFromAddress } from "./api.js";
import { Tile } from "./tile.js";

const POLL_MS = 2000;
const $ = (selector) => document.querySelector(selector);
const tiles = new Map();
let ward = null;
let heardAt = 0;
let socket = null;
let isLost = false;
let isPolling = false;

function listen(cursor) {
  socket = follow(cursor);
  socket.onmessage = (event) => {
    const { type, bed, stay, data } = JSON.parse(event.data);
    if (type === "alert") poll();
    else if (tiles.get(bed)?.stay === stay) tiles.get(bed).add(`${type}s`, data);
  };
}

async function refresh() {
  ward = await request("beds");
  heardAt = Date.now();
  // With the websocket gone, messages were missed, so every history is fetched again.
  const hasMissed = !socket || socket.readyState > WebSocket.OPEN;
  if (hasMissed) listen(ward.cursor);
  for (const bed of ward.items) {
    if (tiles.get(bed.bed)?.stay !== bed.stay.id) {
      tiles.get(bed.bed)?.remove();
      tiles.set(bed.bed, new Tile(bed, poll));
    }
    if (hasMissed) tiles.get(bed.bed).isLoaded = false;
  }
  arrange(ward.items.map((bed) => bed.bed));
  // Not awaited: a long history must not hold up the next alert. One that fails is asked for again.
  for (const bed of ward.items) {
    const tile = tiles.get(bed.bed);
    if (!tile.isLoaded) tile.load(bed, Date.parse(ward.time) / 1000).then(show, () => (tile.isLoaded = false));
  }
}

function arrange(beds) {
  for (const [bed, tile] of tiles) {
    if (!beds.includes(bed)) {
      tile.remove();
      tiles.delete(bed);
    }
  }
  beds.forEach((bed, place) => {
    const present = $("#ward").children[place] ?? null;
    if (present !== tiles.get(bed).root) $("#ward").insertBefore(tiles.get(bed).root, present);
  });
}

function show() {
  $("#lost").hidden = !isLost;
  $("#sign-in").hidden = Boolean(session.token);
  $("#sign-out").hidden = !session.token;
  $("#empty").hidden = ward?.items.length !== 0;
  for (const bed of ward?.items ?? []) {
    tiles.get(bed.bed)?.show(bed, Date.parse(ward.time) / 1000, (Date.now() - heardAt) / 1000, isLost);
  }
}

function signOut(reason) {
  $("#sign-in p").textContent = reason;
  session.token = ward = null;
  isLost = false;
  socket?.close();
  arrange([]);
}

async function poll() {
  if (session.token && !isPolling) {
    isPolling = true;
    try {
      await refresh();
      isLost = false;
    } catch (error) {
      if (error instanceof SignedOut) signOut(session.token ? "That token is not known." : "");
      else isLost = true;
    }
    isPolling = false;
  }
  if (!session.token && ward) signOut("");
  show();
}

function start() {
  takeTokenFromAddress();
  poll();
}

$("#zone").textContent = `Last 3 h, in ${Intl.DateTimeFormat().resolvedOptions().timeZone} time`;
$("#sign-in").onsubmit = (event) => {
  event.preventDefault();
  session.token = event.target.token.value.trim();
  event.target.reset();
  poll();
};
$("#sign-out").onclick = () => {
  session.token = null;
  poll();
};
addEventListener("hashchange", start);
setInterval(poll, POLL_MS);
start();
