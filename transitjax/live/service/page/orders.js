// What needs doing, as a list and for one vehicle.
import { button, holds, keyed, link, make, speed, text } from "./parts.js";

const SOON_S = 120;
const LATER_S = 600;
// An order that has been given is shown as new again once its time has moved by this much.
const CHANGED_S = 45;

const begins = advice => (advice.starts_trip ? advice.depart_at : advice.arrival);
const stopOf = (advice, view) => view.lineOf.get(advice.line).stops[advice.sequence - 1].name;
const changesSpeed = (advice, view) => view.layout.speeds && Math.abs(advice.speed_change_kmh) >= 1;
const span = seconds => (seconds < 120 ? `${seconds} s` : `${Math.floor(seconds / 60)} min ${seconds % 60} s`);

function action(advice, view) {
  const leaves = view.clock(advice.depart_at), left = Math.round(advice.depart_at - view.now);
  if (advice.starts_trip) return advice.kind === "overdue" || left <= 0 ? "Leave now" : `Leave at ${leaves}`;
  if (!holds(advice)) return "No hold";
  if (!advice.at_stop && left > advice.hold_s) return `Hold ${span(Math.round(advice.hold_s))}, until ${leaves}`;
  return left > 0 ? `Hold: ${span(left)} left, until ${leaves}` : "Hold is over";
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

// It is "given", "declined", "changed" since it was given, or empty.
function stateOf(advice, view) {
  const marked = view.marks.get(advice.order);
  if (marked?.mark !== "given") return marked?.mark ?? "";
  const moved = advice.starts_trip || advice.at_stop ? advice.depart_at - marked.depart_at : advice.hold_s - marked.hold_s;
  return marked.kind !== advice.kind || (advice.kind !== "overdue" && Math.abs(moved) > CHANGED_S) ? "changed" : "given";
}

// The buttons stay where they are whatever is pressed, so that neither a finger nor the keyboard loses its place.
function marking(order, state, label, view) {
  if (!view.canWrite) return make("span", "marks", make("small", "", { given: "Given", declined: "Declined" }[state] ?? ""));
  return make("span", "marks", ...[["given", "Given"], ["declined", "Decline"]].map(([mark, words]) => {
    const element = button(mark, state === mark && mark === "declined" ? "Declined" : words, "marks", { order, mark: state === mark ? null : mark });
    element.setAttribute("aria-pressed", state === mark);
    element.setAttribute("aria-label", `${words}: ${label}`);
    return element;
  }));
}

function item(advice, view) {
  const wait = begins(advice) - view.now, state = stateOf(advice, view);
  const urgency = wait < SOON_S ? "soon" : wait > LATER_S ? "later" : "";
  return keyed(advice.order, make("li", `${advice.starts_trip ? "leave" : "hold"} ${urgency} ${state}`,
    make("span", "when", make("time", "", view.clock(advice.kind === "overdue" ? view.now : begins(advice)).slice(0, 5)), make("small", "", when(advice, view))),
    who(advice, view),
    make("strong", "action", action(advice, view)),
    make("span", "where", text(stopOf(advice, view))),
    make("small", "why", state === "changed" && "Changed since it was given: ", advice.reason),
    advice.kind && marking(advice.order, state, advice.label, view)));
}

function markedItem(marked, view) {
  const what = marked.kind === "hold" ? `Hold ${span(Math.round(marked.hold_s))}` : `Leave at ${view.clock(marked.depart_at)}`;
  return keyed(marked.id, make("li", marked.mark, who(marked, view), make("span", "", `${what}, `, text(view.nameOf.get(marked.stop) ?? marked.stop)),
    marking(marked.id, marked.mark, marked.label, view)));
}

const folded = (key, summary, list) => keyed(key, make("details", key, make("summary", "", summary), list));

export function orders(advice, marks, view) {
  // Overdue buses come first, and in an order that does not change as time passes.
  const place = each => (each.kind === "overdue" ? 0 : begins(each));
  const inOrder = some => some.sort((a, b) => place(a) - place(b) || a.order.localeCompare(b.order)).map(each => item(each, view));
  const due = advice.filter(each => each.kind), routine = advice.filter(each => !each.kind && each.starts_trip);
  const speeds = advice.filter(each => changesSpeed(each, view));
  const past = marks.filter(each => !due.some(row => row.order === each.id));
  return [
    make("h2", "", "To do"),
    due.length ? keyed("due", make("ol", "orders", ...inOrder(due))) : make("p", "none", "Nothing needs doing."),
    speeds.length > 0 && keyed("speeds heading", make("h2", "", "Speeds")),
    speeds.length > 0 && keyed("speeds", make("ul", "speeds", ...speeds.map(each => keyed(each.vehicle, make("li", "", who(each, view), make("span", "", ...speedOrder(each, view))))))),
    routine.length > 0 && folded("routine", `${routine.length} to leave with no order`, make("ol", "starts", ...inOrder(routine))),
    past.length > 0 && folded("past", `${past.length} marked earlier`, make("ul", "marked", ...past.map(each => markedItem(each, view)))),
  ].filter(Boolean);
}

export function oneVehicle(vehicle, board, view) {
  const back = link("back", null, "All vehicles"), advice = view.adviceOf.get(vehicle);
  const bus = board.buses.find(each => each.vehicle === vehicle);
  const broken = view.canWrite && bus && keyed("broken", make("p", "", button("", "It has broken down", "breakdowns", { vehicle })));
  if (!advice) {
    const reason = board.withdrawn ?? board.skipped.find(each => each.vehicle === vehicle)?.reason ?? "it is not in the feed";
    const label = bus?.label ?? board.vehicles[vehicle]?.label ?? vehicle;
    return [back, make("h2", "", text(label)), make("p", "action", "No advice"), make("p", "why", reason), broken].filter(Boolean);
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
    advice.kind && keyed("marks", make("p", "", marking(advice.order, stateOf(advice, view), advice.label, view))),
    broken,
  ].filter(Boolean);
}
