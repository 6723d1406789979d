// Each line as a strip, with its own buses and those of other lines on the links that it shares with them.
import { holds, keyed, link, make, text } from "./parts.js";

const EARLY_S = 60;
const LATE_S = 180;
const ROW_PX = 24;

const minutes = seconds => (seconds / 60).toFixed(1);
const linkName = (line, i) => JSON.stringify([line.stops[i].place, line.stops[i + 1].place]);

// For each line and link: the other lines that run it, and its number on each.
export function sharedLinks(lines) {
  const users = new Map();
  lines.forEach((line, index) => line.stops.slice(1).forEach((_, i) => {
    users.set(linkName(line, i), [...(users.get(linkName(line, i)) ?? []), [index, i]]);
  }));
  return lines.map((line, index) => line.stops.slice(1).map((_, i) => users.get(linkName(line, i)).filter(([other]) => other !== index)));
}

// From a count of stops to a share of the strip.
function place(line, along) {
  const i = Math.min(Math.floor(along), line.stops.length - 2);
  return line.stops[i].along + (along - i) * (line.stops[i + 1].along - line.stops[i].along);
}

function at(element, from, to) {
  element.style.left = `${100 * from}%`;
  if (to !== undefined) element.style.width = `${100 * (to - from)}%`;
  return element;
}

function lateness(bus) {
  if (bus.late_s === null || (bus.late_s >= -EARLY_S && bus.late_s <= LATE_S)) return null;
  const rounded = Math.round(Math.abs(bus.late_s) / 60);
  return bus.late_s < 0 ? make("b", "early", ` ${rounded} early`) : make("b", "late", ` ${rounded} late`);
}

function marker(line, bus, along, view, other) {
  const advice = view.adviceOf.get(bus.vehicle);
  const kind = other ? "other" : holds(advice) && advice.line === line.line ? "hold" : advice ? "" : "silent";
  const route = other && make("span", "route", text(view.layout.lines[bus.line].route));
  const label = link("label", bus.vehicle, route, text(bus.label), lateness(bus));
  return [at(make("i", `bus ${kind}`), place(line, along)), keyed(bus.vehicle, at(label, place(line, along)))];
}

function gap(seconds, headway, from, to) {
  const share = seconds / headway;
  return at(make("div", `gap ${share < 0.5 ? "close" : share > 1.5 ? "wide" : ""}`, make("span", "", minutes(seconds))), from, to);
}

function strip({ line: index, start_gap_s }, byLine, view) {
  const line = view.layout.lines[index], own = byLine.get(index) ?? [], parts = [];
  view.shared[index].forEach((others, i) => {
    if (others.some(([other]) => byLine.has(other))) parts.push(at(make("i", "shared"), place(line, i), place(line, i + 1)));
    for (const [other, j] of others) {
      const here = (byLine.get(other) ?? []).filter(bus => Math.max(Math.ceil(bus.along) - 1, 0) === j);
      parts.push(...here.flatMap(bus => marker(line, bus, i + bus.along - j, view, true)));
    }
  });
  line.stops.forEach((stop, i) => {
    const named = stop.timepoint || i === 0 || i === line.stops.length - 1;
    parts.push(Object.assign(at(make("i", named ? "stop timepoint" : "stop"), stop.along), { title: stop.name }));
    if (named) parts.push(at(make("span", i === 0 || i === line.stops.length - 1 ? "name end" : "name", text(stop.name)), stop.along));
  });
  own.forEach((bus, i) => {
    if (bus.gap_s !== null) parts.push(gap(bus.gap_s, bus.headway_s, place(line, bus.along), place(line, own[i - 1].along)));
    parts.push(...marker(line, bus, bus.along, view, false));
  });
  const last = own.findLast(bus => bus.along > 0);
  if (last && start_gap_s !== null) parts.push(gap(start_gap_s, last.headway_s, 0, place(line, last.along)));
  return make("div", "strip", ...parts);
}

// The worst line comes first.
export function strips(buses, lines, view) {
  const byLine = new Map();
  for (const bus of buses) byLine.set(bus.line, [...(byLine.get(bus.line) ?? []), bus]);
  return lines.toSorted((a, b) => b.severity - a.severity || a.line - b.line).map(each => {
    const line = view.layout.lines[each.line], headway = byLine.get(each.line)?.at(-1).headway_s ?? line.headway_s;
    const heading = make("h2", "", text(line.name), make("small", "", `planned every ${Number(minutes(headway))} min`));
    const troubles = each.troubles.length > 0 && make("p", "troubles", ...each.troubles.flatMap((words, i) => [i > 0 && "; ", text(words)]));
    return keyed(each.line, make("section", "", heading, troubles, strip(each, byLine, view)));
  });
}

// Labels that would overlap go on rows of their own. All are measured before any is moved, which keeps it quick.
export function spreadLabels() {
  const measured = [...document.querySelectorAll(".strip")].map(strip => [
    strip,
    strip.offsetWidth,
    [".label", ".name"].map(kind => [...strip.querySelectorAll(kind)].filter(each => each.offsetWidth).map(each => [each, each.offsetLeft, each.offsetWidth, each.offsetHeight])),
  ]);
  for (const [strip, width, [labels, names]] of measured) {
    strip.style.marginTop = `${stack(labels, width, -1) + 8}px`;
    strip.style.marginBottom = `${stack(names, width, 1) + 16}px`;
  }
}

function stack(boxes, width, direction) {
  const ends = [], height = Math.max(ROW_PX, ...boxes.map(box => box[3]));
  for (const [element, centre, size] of boxes.sort((a, b) => a[1] - b[1])) {
    const left = Math.min(Math.max(centre - size / 2, -8), width + 8 - size);
    const free = ends.findIndex(end => end + 6 <= left), row = free < 0 ? ends.length : free;
    ends[row] = left + size;
    element.style.transform = `translate(${left - centre}px, ${direction * row * height}px)`;
    // For the line that ties a name to its stop.
    element.style.setProperty("--drop", `${row * height}px`);
    element.style.setProperty("--stop", `${centre - left}px`);
  }
  return ends.length * height;
}
