// Everything from the feed or the scenario goes in as text, never as markup.
export function make(tag, classes, ...children) {
  const element = document.createElement(tag);
  element.className = classes;
  element.append(...children.filter(child => child !== null && child !== undefined && child !== false && child !== ""));
  return element;
}

export const text = value => make("bdi", "", value);

// Pressing it sends the body to one of the service's routes.
export function button(classes, words, route, body) {
  const element = make("button", classes, words);
  Object.assign(element.dataset, { route, body: JSON.stringify(body) });
  return element;
}

export function keyed(key, element) {
  element.dataset.key = key;
  return element;
}

// Make an element's children like the new ones. Those that stay are kept, and with them the focus and the scroll.
export function redraw(parent, children) {
  const named = nodes => {
    const seen = new Map();
    return nodes.map(node => {
      const name = `${node.nodeName} ${node.dataset?.key ?? ""}`;
      seen.set(name, (seen.get(name) ?? 0) + 1);
      return [`${name} ${seen.get(name)}`, node];
    });
  };
  const old = new Map(named([...parent.childNodes])), wanted = new Map(named(children));
  for (const [name, node] of old) if (!wanted.has(name)) node.remove();
  const nodes = [...wanted].map(([name, node]) => (old.has(name) ? updated(old.get(name), node) : node));
  // Moving an element would take its focus, so the others are moved around the one that has it.
  const fixed = nodes.findIndex(node => node.parentNode === parent && node.contains(document.activeElement));
  nodes.slice(0, Math.max(fixed, 0)).reduceRight((next, node) => placed(parent, node, next), nodes[fixed]);
  nodes.slice(fixed + 1).reduceRight((next, node) => placed(parent, node, next), null);
}

const placed = (parent, node, next) => (node.parentNode === parent && node.nextSibling === next ? node : parent.insertBefore(node, next));

function updated(old, node) {
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== node.data) old.data = node.data;
    return old;
  }
  for (const { name } of [...old.attributes]) if (name !== "open" && !node.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of node.attributes) {
    // The page's policy forbids a style as an attribute.
    if (name === "style") old.style.cssText = value;
    else if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  redraw(old, [...node.childNodes]);
  return old;
}

// The route, the unit and the vehicle live in the address, so that a view can be bookmarked.
export const chosen = name => new URLSearchParams(location.hash.slice(1)).get(name);

export function addressWith(name, value) {
  const choices = new URLSearchParams(location.hash.slice(1));
  if (value) choices.set(name, value);
  else choices.delete(name);
  return `#${choices}`;
}

export function link(classes, vehicle, ...children) {
  const element = make("a", classes, ...children);
  element.href = addressWith("vehicle", vehicle);
  return element;
}

export const units = () => chosen("units") ?? (["en-US", "en-GB"].includes(navigator.language) ? "mph" : "kmh");
export const speed = kmh => (units() === "mph" ? `${Math.round(kmh / 1.609344)} mph` : `${Math.round(kmh)} km/h`);

// In the agency's time zone, wherever the browser is. Whole minutes go without their seconds.
export function clockIn(timeZone) {
  const format = new Intl.DateTimeFormat("en-GB", { timeZone, timeStyle: "medium", hourCycle: "h23" });
  return time => format.format(1000 * time).replace(/:00$/, "");
}

export const holds = advice => advice !== undefined && advice.hold_s >= 1;
