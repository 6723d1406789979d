// Everything from the feed or the scenario goes in as text, never as markup.
export function make(tag, classes, ...children) {
  const element = document.createElement(tag);
  element.className = classes;
  element.append(...children.filter(child => child !== null && child !== false && child !== ""));
  return element;
}

export const text = value => make("bdi", "", value);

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
