"use strict";
const REFRESH_MS = 1000;
const PATIENCE_MS = 4000;

// Everything from the feed or the scenario goes in as text, never as markup.
function make(tag, classes, ...children) {
  const element = document.createElement(tag);
  element.className = classes;
  element.append(...children);
  return element;
}

function at(along, element, title = "") {
  element.style.left = `${100 * along}%`;
  element.title = title;
  return element;
}

const text = value => make("bdi", "", value);
const minutes = seconds => (seconds / 60).toFixed(1);
const holds = advice => advice !== undefined && advice.hold_s >= 1;

function strip(line, buses, adviceOf) {
  const element = make("div", "strip", ...line.stops.map(stop => at(stop.along, make("i", "stop"), stop.name)));
  buses.forEach((bus, i) => {
    const advice = adviceOf.get(bus.vehicle);
    if (bus.gap_s !== null) {
      const share = bus.gap_s / line.headway_s;
      const gap = make("div", `gap ${share < 0.5 ? "close" : share > 1.5 ? "wide" : ""}`, make("span", "", minutes(bus.gap_s)));
      gap.style.width = `${100 * (buses[i - 1].along - bus.along)}%`;
      element.append(at(bus.along, gap));
    }
    const marker = make("div", `bus ${holds(advice) ? "hold" : advice ? "" : "silent"}`);
    if (holds(advice)) marker.append(make("b", "", Math.round(advice.hold_s)));
    element.append(at(bus.along, marker, bus.vehicle));
  });
  return element;
}

function order(line, advice) {
  const hold = holds(advice) ? `Hold ${Math.round(advice.hold_s)} s` : "No hold";
  const stop = line.stops[advice.sequence - 1].name;
  return make("li", holds(advice) ? "hold" : "",
    make("b", "", text(advice.vehicle)),
    make("small", "", advice.at_stop ? "at " : "next: ", text(stop)),
    make("span", "", `${hold}, ${Math.round(advice.speed_kmh)} km/h`));
}

function section(line, buses, adviceOf) {
  const advice = buses.map(bus => adviceOf.get(bus.vehicle)).filter(Boolean).reverse();
  return make("section", "",
    make("h2", "", text(line.name), make("small", "", `every ${minutes(line.headway_s)} min`)),
    strip(line, buses, adviceOf),
    make("div", "ends", text(line.stops[0].name), text(line.stops.at(-1).name)),
    make("ul", "orders", ...advice.map(each => order(line, each))));
}

let drawn = "";

function draw(board) {
  const status = document.getElementById("status");
  status.className = board.withdrawn ? "withdrawn" : "";
  status.textContent = board.withdrawn
    ? `No advice: ${board.withdrawn}`
    : `${board.advice.length} advised, feed ${Math.max(0, Math.round(board.feed_age_s))} s old`;
  // Drawing the same thing again would close tooltips and drop selections.
  const content = JSON.stringify({ ...board, feed_age_s: null });
  if (content === drawn) return;
  drawn = content;
  document.title = document.getElementById("title").textContent = board.title;
  const adviceOf = new Map(board.advice.map(advice => [advice.vehicle, advice]));
  document.getElementById("lines").replaceChildren(...board.lines.map((line, i) => section(line, board.buses[i] ?? [], adviceOf)));
  const skipped = document.getElementById("skipped");
  skipped.hidden = board.skipped.length === 0;
  skipped.querySelector("summary").textContent = `${board.skipped.length} without advice`;
  skipped.querySelector("ul").replaceChildren(...board.skipped.map(each => make("li", "", text(each.vehicle), `: ${each.reason}`)));
}

let board = { title: "Live advice", lines: [] };
let answered = Date.now();

function withdraw() {
  draw({ ...board, advice: [], skipped: [], buses: [], withdrawn: "the service does not answer" });
}

async function refresh() {
  try {
    const response = await fetch("page.json", { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (!response.ok) throw new Error(response.statusText);
    board = await response.json();
    answered = Date.now();
    draw(board);
  } catch {
    withdraw();
  }
  setTimeout(refresh, REFRESH_MS);
}

// A hidden tab's timers sleep, and it must not wake showing old advice.
document.addEventListener("visibilitychange", () => Date.now() - answered > PATIENCE_MS + REFRESH_MS && withdraw());
refresh();
