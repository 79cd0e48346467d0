// Places nodes in the plane so that distance stands for delay, by stress majorization (Gansner, Koren and North).

const MAX_PAIRS = 60000; // in a larger mesh each node is placed against a sample of the others
const ROUNDS = 60;
const GOLDEN_ANGLE = 2.399963;

function delaysFrom(origin, neighbours) {
  const delays = new Float64Array(neighbours.length).fill(Infinity);
  delays[origin] = 0;
  const waiting = new Set([origin]);
  for (const node of waiting) {
    waiting.delete(node);
    for (const [next, delay] of neighbours[node]) {
      if (delays[node] + delay < delays[next]) {
        delays[next] = delays[node] + delay;
        waiting.add(next);
      }
    }
  }
  return delays;
}

// Each pivot is the node farthest from all before it.
function choosePivots(neighbours, first) {
  const nearest = delaysFrom(first, neighbours);
  const linked = [...nearest.keys()].filter((node) => nearest[node] < Infinity);
  const pivots = [];
  while (pivots.length < Math.min(linked.length, Math.max(16, MAX_PAIRS / linked.length))) {
    const node = linked.reduce((best, other) => (nearest[other] > nearest[best] ? other : best));
    const delays = delaysFrom(node, neighbours);
    for (const other of linked) {
      nearest[other] = pivots.length ? Math.min(nearest[other], delays[other]) : delays[other];
    }
    pivots.push({ node, delays });
  }
  return { linked, pivots };
}

function relax(points, linked, pivots, rounds) {
  for (let round = 0; round < rounds; round++) {
    for (const node of linked) {
      const point = points[node];
      let x = 0, y = 0, total = 0;
      for (const pivot of pivots) {
        if (pivot.node === node) continue;
        const other = points[pivot.node], delay = pivot.delays[node], weight = 1 / delay;
        const dx = point.x - other.x, dy = point.y - other.y;
        const stretch = delay / (Math.sqrt(dx * dx + dy * dy) || 1);
        x += weight * (other.x + stretch * dx);
        y += weight * (other.y + stretch * dy);
        total += weight;
      }
      if (total) Object.assign(point, { x: x / total, y: y / total });
    }
  }
}

// Turns the longest axis level, since the map is wider than it is tall.
function level(points) {
  const mean = (of) => points.reduce((sum, point) => sum + of(point), 0) / points.length;
  const cx = mean((p) => p.x), cy = mean((p) => p.y);
  const angle = Math.atan2(mean((p) => 2 * (p.x - cx) * (p.y - cy)), mean((p) => (p.x - cx) ** 2 - (p.y - cy) ** 2)) /
    2;
  const cos = Math.cos(angle), sin = Math.sin(angle);
  for (const point of points) {
    const x = point.x - cx, y = point.y - cy;
    Object.assign(point, { x: x * cos + y * sin, y: y * cos - x * sin });
  }
}

// Positions in ms, by name. Nodes start from their `former` places, so that the map holds still as the mesh changes.
export function placeByDelay(mesh, former) {
  const neighbours = mesh.nodes.map(() => []);
  for (const [a, b, delay] of mesh.links) {
    neighbours[a].push([b, Math.max(delay, 0.05)]);
    neighbours[b].push([a, Math.max(delay, 0.05)]);
  }
  const { linked, pivots } = choosePivots(neighbours, mesh.nodes.findIndex((node) => node.id === mesh.self));
  const isFresh = 2 * linked.filter((node) => former.has(mesh.nodes[node].name)).length <= linked.length;
  const [a, b = a, c = b] = pivots.map((pivot) => pivot.delays);
  const reach = Math.max(1, ...linked.map((node) => a[node]));
  const points = mesh.nodes.map(({ name }, node) => {
    if (former.has(name) && !isFresh) return { ...former.get(name) };
    const x = Math.cos(node * GOLDEN_ANGLE), y = Math.sin(node * GOLDEN_ANGLE);
    if (a[node] === Infinity) return { x: 0.55 * reach * x, y: 0.4 * reach * y }; // no delay is known: at the rim
    return { x: (a[node] - b[node]) / 2 + 0.01 * reach * x, y: c[node] - (a[node] + b[node]) / 2 + 0.01 * reach * y };
  });
  relax(points, linked, pivots, isFresh ? 3 * ROUNDS : ROUNDS);
  if (isFresh) level(linked.map((node) => points[node]));
  return new Map(mesh.nodes.map(({ name }, node) => [name, points[node]]));
}

// Nudges points apart until they are about `gap` from each other, so that a city's nodes do not hide one another.
// The gap opens slowly, or a crowd would burst and lose its order.
export function separate(points, fullGap) {
  for (let round = 1, moved = true; moved && round <= 2 * ROUNDS; round++) {
    const gap = fullGap * Math.min(1, round / ROUNDS);
    moved = gap < fullGap;
    const sorted = [...points].sort((p, q) => p.x - q.x);
    sorted.forEach((p, index) => {
      for (let next = index + 1; next < sorted.length && sorted[next].x - p.x < gap; next++) {
        const q = sorted[next], distance = Math.hypot(q.x - p.x, q.y - p.y);
        if (distance > 0.95 * gap) continue;
        const angle = distance ? Math.atan2(q.y - p.y, q.x - p.x) : next * GOLDEN_ANGLE;
        const dx = (Math.cos(angle) * (gap - distance)) / 2, dy = (Math.sin(angle) * (gap - distance)) / 2;
        Object.assign(p, { x: p.x - dx, y: p.y - dy });
        Object.assign(q, { x: q.x + dx, y: q.y + dy });
        moved = true;
      }
    });
  }
}
