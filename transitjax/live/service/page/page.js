import { incidents } from "./incidents.js";
import { oneVehicle, orders } from "./orders.js";
import { addressWith, chosen, clockIn, holds, keyed, link, make, redraw, text, units } from "./parts.js";
import { sharedLinks, spreadLabels, strips } from "./strips.js";

const REFRESH_MS = 1000;
const PATIENCE_MS = 4000;
const NOTHING = { now: 0, advice: [], skipped: [], buses: [], lines: [], marks: [], incidents: [], vehicles: {}, alerts: {} };

const byId = id => document.getElementById(id);
let fixed = null, board = null, stripsDrawn = "", answered = Date.now(), asked = 0, shown = 0;
// Holds that are under way. The service drops one that is too short to be worth ordering, and the page counts it out.
let running = new Map();

function takeLayout(layout) {
  fixed = {
    layout,
    canWrite: layout.key !== null,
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

const faultOf = board => board.withdrawn ?? (board.health.status === "skipping" ? board.health.reason : null);

function drawStatus() {
  const fault = faultOf(board), alerts = Object.values(board.alerts);
  byId("status").className = fault ? "withdrawn" : alerts.length ? "incomplete" : "";
  const words = fault
    ? `No advice: ${fault}`
    : [fixed.clock(Math.floor(board.now / 60) * 60), ...board.health.warnings].join(" · ");
  // It is read aloud whenever it changes, so the feed's age stands apart.
  if (byId("status").textContent !== words) byId("status").textContent = words;
  byId("age").textContent = fault ? "" : `feed ${Math.max(0, Math.round(board.health.feed_age_s))} s old`;
}

function withRunningHolds(marks) {
  const advised = new Set(board.advice.map(each => each.vehicle));
  const goesOn = each => each.depart_at > board.now && advised.has(each.vehicle) && marks.get(each.order)?.mark !== "declined";
  const ending = [...running.values()].filter(each => goesOn(each) && each.depart_at - board.now <= fixed.layout.shortest_hold_s + 1);
  const advice = [...board.advice.filter(row => !ending.some(each => each.order === row.order)), ...ending];
  running = new Map(advice.filter(each => each.kind === "hold" && each.at_stop && holds(each)).map(each => [each.order, each]));
  return advice;
}

function drawSkipped(isShown) {
  const skipped = board.skipped.map(each => ({ label: each.vehicle, ...each, ...board.vehicles[each.vehicle] })).filter(each => isShown(each.line));
  byId("skipped").hidden = skipped.length === 0;
  byId("skipped").querySelector("summary").textContent = `${skipped.length} without advice`;
  redraw(byId("skipped").querySelector("ul"), skipped.map(each => keyed(each.vehicle, make("li", "", link("", each.vehicle, text(each.label)), `: ${each.reason}`))));
}

function draw() {
  if (!board) return;
  drawStatus();
  if (!fixed) return;
  const marks = new Map(board.marks.map(each => [each.id, each])), advice = withRunningHolds(marks);
  const view = { ...fixed, now: board.now, marks, adviceOf: new Map(advice.map(each => [each.vehicle, each])) };
  const vehicle = chosen("vehicle"), route = fixed.layout.lines.some(line => line.route === chosen("route")) ? chosen("route") : "";
  // It takes a line's number or its id.
  const isShown = line => !route || (fixed.layout.lines[typeof line === "number" ? line : -1] ?? fixed.lineOf.get(line))?.route === route;
  const onRoute = rows => rows.filter(each => isShown(each.line) && (typeof each.line === "number" || fixed.lineOf.has(each.line)));
  if (byId("route").value !== route) byId("route").value = route;
  if (byId("units").value !== units()) byId("units").value = units();
  byId("vehicle").hidden = vehicle === null;
  byId("route").hidden = vehicle !== null;
  // An empty list would read as all clear.
  byId("board").hidden = vehicle !== null || board.withdrawn !== null;
  byId("legend").hidden = board.buses.length === 0;
  redraw(byId("vehicle"), vehicle === null ? [] : oneVehicle(vehicle, board, view));
  redraw(byId("incidents"), incidents(onRoute(board.incidents), view));
  redraw(byId("orders"), vehicle !== null || faultOf(board) ? [] : orders(onRoute(advice), onRoute(board.marks), view));
  drawSkipped(isShown);

  // Strips change only with a message, and are the most work.
  const content = JSON.stringify([board.buses, board.lines, board.advice, location.hash]);
  if (content === stripsDrawn) return;
  stripsDrawn = content;
  redraw(byId("lines"), vehicle === null ? strips(board.buses, onRoute(board.lines), view) : []);
  spreadLabels();
}

function withdraw() {
  board = { ...NOTHING, withdrawn: "the service does not answer" };
  draw();
}

async function get(name) {
  const response = await fetch(name, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

async function load() {
  const number = ++asked;
  try {
    const latest = await get("board.json");
    if (latest.layout !== fixed?.layout.id) takeLayout(await get("layout.json"));
    // An answer from before a mark must not replace one from after it.
    if (number < shown) return;
    [board, answered, shown] = [latest, Date.now(), number];
    draw();
  } catch {
    withdraw();
  }
}

async function refresh() {
  await load();
  setTimeout(refresh, REFRESH_MS);
}

// Nothing is shown as done until the service has it on its disk.
async function send(route, body) {
  let error = "the service does not answer";
  try {
    const headers = { "content-type": "application/json", "x-transitjax-key": fixed.layout.key };
    ({ error } = await (await fetch(route, { method: "POST", headers, body, signal: AbortSignal.timeout(PATIENCE_MS) })).json());
  } catch {
    // The error stands.
  }
  byId("refused").hidden = !error;
  byId("refused").textContent = error ? `Not saved: ${error}.` : "";
  if (!error && route === "breakdowns") location.hash = addressWith("vehicle", null);
  await load();
}

for (const name of ["route", "units"]) {
  byId(name).addEventListener("change", event => (location.hash = addressWith(name, event.target.value)));
}
document.addEventListener("click", event => {
  const pressed = event.target.closest("button[data-route]");
  if (pressed) send(pressed.dataset.route, pressed.dataset.body);
});
addEventListener("hashchange", draw);
addEventListener("resize", spreadLabels);
// A hidden tab's timers sleep, and it must not wake showing old advice.
document.addEventListener("visibilitychange", () => Date.now() - answered > PATIENCE_MS + REFRESH_MS && withdraw());
refresh();
