// What needs doing, as a list and for one vehicle.
import { holds, link, make, speed, text } from "./parts.js";

const SOON_S = 120;
const LATER_S = 600;

const begins = advice => (advice.starts_trip ? advice.depart_at : advice.arrival);
const stopOf = (advice, view) => view.lineOf.get(advice.line).stops[advice.sequence - 1].name;
const changesSpeed = (advice, view) => view.layout.speeds && Math.abs(advice.speed_change_kmh) >= 1;

function action(advice, view) {
  const leaves = view.clock(advice.depart_at);
  if (advice.starts_trip) return advice.depart_at <= view.now ? "Leave now" : `Leave at ${leaves}`;
  if (!holds(advice)) return "No hold";
  const seconds = Math.round(advice.hold_s);
  const span = seconds < 120 ? `${seconds} s` : `${Math.floor(seconds / 60)} min ${seconds % 60} s`;
  return `Hold ${span}, until ${leaves}`;
}

function when(advice, view) {
  const minutes = Math.round((begins(advice) - view.now) / 60);
  return minutes < 1 ? "now" : `in ${minutes} min`;
}

function speedOrder(advice, view) {
  const verb = advice.speed_change_kmh < 0 ? "Slow to" : "Speed up to";
  return [`${verb} ${speed(advice.speed_kmh)} on average after `, text(view.nameOf.get(advice.speed_from))];
}

const who = (advice, view) =>
  link("who", advice.vehicle, make("span", "route", text(view.lineOf.get(advice.line).route)), text(advice.label));

function item(advice, view) {
  const wait = begins(advice) - view.now;
  return make("li", `${advice.starts_trip ? "leave" : "hold"} ${wait < SOON_S ? "soon" : wait > LATER_S ? "later" : ""}`,
    make("span", "when", make("time", "", view.clock(begins(advice)).slice(0, 5)), make("small", "", when(advice, view))),
    who(advice, view),
    make("strong", "action", action(advice, view)),
    make("span", "where", text(stopOf(advice, view))),
    make("small", "why", advice.reason));
}

export function orders(advice, view) {
  const due = advice.filter(each => each.starts_trip || holds(each)).sort((a, b) => begins(a) - begins(b));
  const speeds = advice.filter(each => changesSpeed(each, view));
  return [
    make("h2", "", "To do"),
    due.length ? make("ol", "orders", ...due.map(each => item(each, view))) : make("p", "none", "No holds or departures."),
    speeds.length > 0 && make("h2", "", "Speeds"),
    speeds.length > 0 && make("ul", "speeds", ...speeds.map(each => make("li", "", who(each, view), make("span", "", ...speedOrder(each, view))))),
  ].filter(Boolean);
}

export function oneVehicle(vehicle, board, view) {
  const back = link("back", null, "All vehicles");
  const advice = board.advice.find(each => each.vehicle === vehicle);
  const bus = board.buses.find(each => each.vehicle === vehicle);
  if (!advice) {
    const reason = board.withdrawn ?? board.skipped.find(each => each.vehicle === vehicle)?.reason ?? "it is not in the feed";
    return [back, make("h2", "", text(bus?.label ?? vehicle)), make("p", "action", "No advice"), make("p", "why", reason)];
  }
  const late = Math.round((bus?.late_s ?? 0) / 60);
  return [
    back,
    make("h2", "", text(advice.label), make("small", "", text(view.lineOf.get(advice.line).name))),
    make("p", `action ${advice.starts_trip ? "leave" : holds(advice) ? "hold" : ""}`, action(advice, view)),
    make("p", "where", advice.starts_trip ? "from " : "at ", text(stopOf(advice, view)), `, ${advice.at_stop && !advice.starts_trip ? "now" : when(advice, view)}`),
    advice.reason !== "" && make("p", "why", advice.reason),
    changesSpeed(advice, view) && make("p", "speed", ...speedOrder(advice, view)),
    !advice.starts_trip && late !== 0 && !advice.reason.endsWith("early") && make("p", late < 0 ? "early" : "late", `Running ${Math.abs(late)} min ${late < 0 ? "early" : "late"}`),
  ].filter(Boolean);
}
