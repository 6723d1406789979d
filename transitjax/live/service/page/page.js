import { oneVehicle, orders } from "./orders.js";
import { addressWith, chosen, clockIn, link, make, text, units } from "./parts.js";
import { sharedLinks, spreadLabels, strips } from "./strips.js";

const REFRESH_MS = 1000;
const PATIENCE_MS = 4000;
// "In 3 min" is drawn again this often.
const TICK_S = 10;

const byId = id => document.getElementById(id);
let fixed = null, board = null, drawn = "", answered = Date.now();

function takeLayout(layout) {
  fixed = {
    layout,
    clock: clockIn(layout.timezone),
    shared: sharedLinks(layout.lines),
    lineOf: new Map(layout.lines.map(line => [line.line, line])),
    nameOf: new Map(layout.lines.flatMap(line => line.stops.map(stop => [stop.id, stop.name]))),
  };
  document.title = byId("title").textContent = layout.title;
  const routes = [...new Set(layout.lines.map(line => line.route))];
  byId("route").replaceChildren(new Option("All routes", ""), ...routes.map(route => new Option(route, route)));
  byId("units").hidden = !layout.speeds;
}

function drawStatus() {
  const fault = board.withdrawn ?? board.health.reason;
  byId("status").className = fault ? "withdrawn" : "";
  byId("status").textContent = fault
    ? `No advice: ${fault}`
    : [`${fixed.clock(Math.floor(board.now / 60) * 60)} · feed ${Math.max(0, Math.round(board.health.feed_age_s))} s old`, ...board.health.warnings].join(" · ");
}

function draw() {
  if (!board) return;
  drawStatus();
  // Drawing the same thing again would close tooltips and drop selections.
  const content = JSON.stringify([{ ...board, health: null, now: Math.floor(board.now / TICK_S) }, location.hash]);
  if (!fixed || content === drawn) return;
  drawn = content;
  const view = { ...fixed, now: board.now, adviceOf: new Map(board.advice.map(advice => [advice.vehicle, advice])) };
  const vehicle = chosen("vehicle"), route = fixed.layout.lines.some(line => line.route === chosen("route")) ? chosen("route") : "";
  byId("route").value = route;
  byId("units").value = units();
  byId("vehicle").hidden = vehicle === null;
  byId("board").hidden = byId("route").hidden = vehicle !== null;
  byId("vehicle").replaceChildren(...(vehicle === null ? [] : oneVehicle(vehicle, board, view)));

  const shown = line => vehicle === null && (!route || line.route === route);
  const scrolled = new Map([...document.querySelectorAll("section")].map(each => [each.firstChild.firstChild.textContent, each.lastChild.scrollLeft]));
  byId("orders").replaceChildren(...orders(board.advice.filter(advice => shown(fixed.lineOf.get(advice.line))), view));
  byId("lines").replaceChildren(...strips(board.buses, shown, view));
  spreadLabels();
  for (const each of document.querySelectorAll("section")) each.lastChild.scrollLeft = scrolled.get(each.firstChild.firstChild.textContent) ?? 0;
  byId("skipped").hidden = board.skipped.length === 0;
  byId("skipped").querySelector("summary").textContent = `${board.skipped.length} without advice`;
  const reasons = board.skipped.map(each => make("li", "", link("", each.vehicle, text(each.vehicle)), `: ${each.reason}`));
  byId("skipped").querySelector("ul").replaceChildren(...reasons);
}

function withdraw() {
  board = { now: 0, advice: [], skipped: [], buses: [], withdrawn: "the service does not answer" };
  draw();
}

async function get(name) {
  const response = await fetch(name, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

async function refresh() {
  try {
    const latest = await get("board.json");
    if (latest.layout !== fixed?.layout.id) takeLayout(await get("layout.json"));
    [board, answered] = [latest, Date.now()];
    draw();
  } catch {
    withdraw();
  }
  setTimeout(refresh, REFRESH_MS);
}

for (const name of ["route", "units"]) {
  byId(name).addEventListener("change", event => (location.hash = addressWith(name, event.target.value)));
}
addEventListener("hashchange", draw);
addEventListener("resize", spreadLabels);
// A hidden tab's timers sleep, and it must not wake showing old advice.
document.addEventListener("visibilitychange", () => Date.now() - answered > PATIENCE_MS + REFRESH_MS && withdraw());
refresh();
