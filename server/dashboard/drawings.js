// Where a code's shards go on the page, and the lines that join them.

/**
 * @typedef {import("./api.js").Code} Code
 * @typedef {{shards: number[], path: string}} Edge
 * @typedef {{places: number[][], edges: Edge[], radius: number, height: number, caption: string,
 *   isRing?: boolean}} Drawing
 */

export const WIDTH = 560;

/**
 * Clockwise from the top.
 * @param {number} turn Of 1. @param {number} radius
 */
export function onCircle(turn, radius) {
  return [Math.sin(2 * Math.PI * turn), -Math.cos(2 * Math.PI * turn)].map(
    (unit) => Math.round(10 * unit * radius) / 10,
  );
}

/**
 * The origin is in the middle.
 * @param {Code} code @returns {Drawing}
 */
export function draw(code) {
  if (!code.plane) return rows(code);
  return code.n === 7 ? fanoPlane(code.plane.lines) : ring(code.plane);
}

/**
 * Any three points off one line are the corners, and the rest follow.
 * @param {number[][]} lines @returns {Drawing}
 */
function fanoPlane(lines) {
  /** @param {number} a @param {number} b */
  const third = (a, b) =>
    lines.find((line) => line.includes(a) && line.includes(b))?.find((c) => c !== a && c !== b) ?? 0;
  const corners = [0, 1, third(0, 1) === 2 ? 3 : 2];
  const sides = corners.map((_, place) => third(corners[(place + 1) % 3], corners[(place + 2) % 3]));
  const [size, drop] = [240, 52];
  const places = Array.from({ length: 7 }, () => [0, 0]);
  for (const place of [0, 1, 2]) {
    places[corners[place]] = onCircle(place / 3, size);
    places[sides[place]] = onCircle(place / 3, -size / 2);
  }
  places.forEach((place) => (place[1] += drop));
  const halfCircle = `a${size / 2} ${size / 2} 0 0 0 0`;
  const circle = `M0 ${drop - size / 2} ${halfCircle} ${size} ${halfCircle} ${-size}`;
  const edges = lines.map((shards) => ({
    shards,
    path: shards.every((shard) => sides.includes(shard)) ? circle : polygon(shards, places),
  }));
  return {
    places,
    edges,
    radius: 23,
    height: 450,
    caption: "The Fano plane: 7 points, and 7 lines of 3. The circle is a line too.",
  };
}

/** @param {import("./api.js").Plane} plane @returns {Drawing} */
function ring({ points, lines }) {
  const places = points.map((point) => onCircle(point / points.length, 205));
  const edges = lines.map((shards) => ({
    shards,
    path: polygon(
      [...shards].sort((a, b) => points[a] - points[b]),
      places,
    ),
  }));
  const caption = `A plane of ${points.length} points. Each line is the same polygon of ${lines[0].length}, turned.`;
  return { places, edges, radius: Math.min(21, 560 / points.length), height: 510, caption, isRing: true };
}

/**
 * Data above, and parity below.
 * @param {Code} code @returns {Drawing}
 */
function rows({ n, k, generator, field }) {
  const across = n > 40 ? 12 : 9;
  const [step, gap] = [WIDTH / across, Math.max(k, n - k) > across ? 70 : 130];
  const [upper, lower] = [k, n - k].map((shards) => Math.ceil(shards / across));
  const height = (upper + lower) * (step + 14) + gap + 20;
  const places = Array.from({ length: n }, (_, shard) => {
    const [index, total, top] = shard < k ? [shard, k, 0] : [shard - k, n - k, upper * (step + 14) + gap];
    const line = Math.floor(index / across);
    const inLine = Math.min(across, total - line * across);
    const spacing = Math.min(110, WIDTH / Math.min(across, total));
    return [((index % across) - (inLine - 1) / 2) * spacing, top + (line + 0.5) * (step + 14) - height / 2];
  });
  const pairs = generator.flatMap((row, data) =>
    row.flatMap((entry, shard) => (entry && shard >= k ? [[data, shard]] : [])),
  );
  const edges = pairs.length > 150 ? [] : pairs.map((shards) => ({ shards, path: polygon(shards, places) }));
  const joined = edges.length ? ` Each is joined to the data that it sums${field > 2 ? ", with weights" : ""}.` : "";
  return { places, edges, radius: step * 0.36, height, caption: `Parity shards are below the data.${joined}` };
}

/** @param {number[]} shards @param {number[][]} places */
function polygon(shards, places) {
  return `M${shards.map((shard) => places[shard]).join(" L")}z`;
}
