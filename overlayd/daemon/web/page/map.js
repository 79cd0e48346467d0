// The mesh as a map, with the stripes, the tree, direct unicast or all links drawn over it.

import { byId, classes, hasChanged, ms, rate, roundDown, show, svg } from "./dom.js";
import { placeByDelay, separate } from "./layout.js";
import { blamedBy } from "./timeline.js";

const FEW_NODES = 24; // up to this many, all links are drawn under the tree, and every label has its time
const MAX_LABELS = 28;
const MAX_LETTERS = 22;
const MAX_STRIPE_LINKS = 400; // those that carry the most
const MAX_ZOOM = 32;
const MARGIN = { x: 64, top: 56, bottom: 58 };

const map = byId("map");
const ruler = document.createElement("canvas").getContext("2d");
const view = { zoom: 1, x: 0, y: 0 };
let places = new Map();
let state;

export function drawMap(latest) {
  state = latest;
  const { mesh } = state;
  // Delays count in steps of a fifth, so that jitter does not stir the map.
  const coarse = mesh.links.map(([a, b, delay]) => [a, b, Math.round(5 * Math.log(delay + 1))]);
  if (hasChanged(ruler, mesh.nodes.map((node) => node.name), coarse)) places = placeByDelay(mesh, places);
  const { width, height } = map.getBoundingClientRect();
  if (
    !hasChanged(map, mesh.nodes, mesh.links, state.plans, state.trace, state.layer, state.chosen, view, width, height)
  ) return;

  const { spots, pixelsPerMs } = project(width, height);
  const plan = state.layer === "links" ? null : state.plans?.[state.layer];
  const children = new Map(Object.entries(plan?.children ?? {}));
  const copies = plan?.striped
    ? new Map(Object.entries(plan.striped.copies))
    : new Map([...children].map(([name, below]) => [name, below.length]));
  const arrivals = new Map(Object.entries(plan?.arrival_ms ?? {}));
  const blamed = blamedBy(state.trace);
  for (const spot of spots) {
    const { id, name, absent } = spot.node, source = id === mesh.self, relay = !source && copies.has(name);
    spot.roles = {
      source,
      relay,
      leaf: !relay && arrivals.has(name),
      absent,
      blamed: blamed.has(name),
      chosen: name === state.chosen,
    };
    spot.radius *= source ? 1.45 : relay ? 1.2 : 1;
    spot.copies = copies.get(name) ?? 0;
    spot.time = state.layer === "links" ? spot.node.delay_ms : arrivals.get(name);
  }
  map.classList.toggle("zoomed", view.zoom > 1);
  show(
    map,
    drawLinks(spots),
    plan?.striped ? drawStripes(spots, plan.striped.trees) : drawTree(spots, children),
    spots.map(drawNode),
    drawLabels(spots, width, height),
    drawScale(pixelsPerMs, width, height),
  );
}

function project(width, height) {
  const { nodes } = state.mesh;
  const points = nodes.map((node) => places.get(node.name));
  const [xs, ys] = [points.map((point) => point.x), points.map((point) => point.y)];
  const [left, right, top, bottom] = [Math.min(...xs), Math.max(...xs), Math.min(...ys), Math.max(...ys)];
  const [roomX, roomY] = [Math.max(1, width - 2 * MARGIN.x), Math.max(1, height - MARGIN.top - MARGIN.bottom)];
  const pixelsPerMs = view.zoom * Math.min(roomX / (right - left || 0.01), roomY / (bottom - top || 0.01));
  const elbowRoom = Math.sqrt((roomX * roomY * view.zoom) / nodes.length);
  const radius = Math.max(1.8, Math.min(6, elbowRoom / 9));
  const spots = nodes.map((node, index) => ({
    node,
    radius,
    x: width / 2 + view.x + (xs[index] - (left + right) / 2) * pixelsPerMs,
    y: MARGIN.top + roomY / 2 + view.y + (ys[index] - (top + bottom) / 2) * pixelsPerMs,
  }));
  separate(spots, Math.min(30, 0.42 * elbowRoom));
  return { spots, pixelsPerMs };
}

const line = (a, b) => `M${a.x.toFixed(1)} ${a.y.toFixed(1)}L${b.x.toFixed(1)} ${b.y.toFixed(1)}`;

function drawLinks(spots) {
  const { links } = state.mesh, isLayer = state.layer === "links";
  if (!isLayer && (spots.length > FEW_NODES || state.plans?.[state.layer]?.striped)) return null;
  const path = (some) => some.map(([a, b]) => line(spots[a], spots[b])).join("");
  const opacity = Math.min(1, Math.max(0.22, 8 / Math.sqrt(links.length + 1))) * (isLayer ? 0.7 : 0.22);
  const own = links.filter(([a, b]) => spots[a].roles.chosen || spots[b].roles.chosen);
  return [
    svg("path", { class: "links", d: path(links), opacity }),
    isLayer && svg("path", { class: "own-links", d: path(own) }),
  ];
}

// A link is as strong as the share of the event that it carries. The chosen node's own copies stand out.
function drawStripes(spots, trees) {
  const places = new Map(spots.map((spot, place) => [spot.node.name, place]));
  const shares = new Map();
  for (const [parent, below] of trees.flatMap(Object.entries)) {
    for (const child of below.filter((name) => places.has(name) && places.has(parent))) {
      const link = places.get(parent) * spots.length + places.get(child);
      shares.set(link, (shares.get(link) ?? 0) + 1 / trees.length);
    }
  }
  const links = [...shares].map(([link, share]) => {
    const [from, to] = [spots[Math.floor(link / spots.length)], spots[link % spots.length]];
    return { from, to, share, isOwn: from.roles.chosen };
  });
  links.sort((a, b) => b.isOwn - a.isOwn || b.share - a.share);
  return links.slice(0, MAX_STRIPE_LINKS).reverse().map(({ from, to, share, isOwn }) =>
    svg("path", {
      class: classes({ stripe: true, own: isOwn }),
      d: line(from, to),
      "stroke-width": 0.5 + 3 * share + 0.7 * isOwn,
      opacity: isOwn ? 0.85 : 0.14 + 0.6 * share,
    })
  );
}

// A branch is as thick as the share of the nodes that it serves.
function drawTree(spots, children) {
  const isDirect = state.layer === "direct";
  const byName = new Map(spots.map((spot) => [spot.node.name, spot]));
  const drawn = [], seen = new Set();
  const descend = (name) => {
    let served = 1;
    if (seen.has(name)) return served; // two nodes of one name can make a loop
    seen.add(name);
    for (const child of children.get(name) ?? []) {
      const below = descend(child);
      served += below;
      if (!byName.has(name) || !byName.has(child)) continue;
      const width = 0.6 + 3.2 * Math.sqrt(below / spots.length);
      const kind = isDirect ? "direct" : "branch";
      drawn.push(svg("path", { class: kind, d: line(byName.get(name), byName.get(child)), "stroke-width": width }));
    }
    return served;
  };
  descend(spots.find((spot) => spot.roles.source).node.name);
  const slowest = isDirect ? [] : (state.trace?.slowest_path ?? []).map((name) => byName.get(name)).filter(Boolean);
  return [
    svg("path", { class: "slowest", d: slowest.slice(1).map((spot, index) => line(slowest[index], spot)).join("") }),
    drawn,
  ];
}

function drawNode({ node, x, y, radius, roles, time, copies }) {
  const sends = copies ? `, sends ${Number(copies.toFixed(2))}× the event` : "";
  const about = node.absent
    ? "unreachable"
    : `uplink ${rate(node.uplink_bps)}${time ? `, reached in ${ms(time)}` : ""}${sends}`;
  return svg(
    "g",
    {
      class: classes({ node: true, ...roles }),
      transform: `translate(${x} ${y})`,
      onclick: () => state.choose(node.name),
    },
    svg("title", {}, `${node.name}\n${about}`),
    svg("circle", { class: "target", r: 1.8 * radius }),
    svg("circle", { class: "ring", r: radius + 3.5 }),
    svg("circle", { class: "body", r: radius }),
  );
}

// The nodes that matter most go first. A label that finds no free place is left out, unless it has to be seen.
function drawLabels(spots, width, height) {
  const isFew = spots.length <= FEW_NODES;
  const urgency = ({ roles }) => 8 * roles.chosen + 4 * roles.source + 2 * roles.blamed + roles.absent;
  const box = (left, top, wide, high) => ({ left, top, right: left + wide, bottom: top + high });
  const overlap = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
  const dots = spots.map(({ x, y, radius }) => box(x - radius, y - radius, 2 * radius, 2 * radius));
  const taken = [], labels = [];
  ruler.font = `600 11px ${getComputedStyle(map).fontFamily}`;
  for (const spot of [...spots].sort((a, b) => urgency(b) - urgency(a) || b.copies - a.copies)) {
    if (labels.length >= MAX_LABELS * view.zoom) break;
    const { x, y, node } = spot, letters = [...node.name];
    const name = letters.length > MAX_LETTERS ? `${letters.slice(0, MAX_LETTERS - 1).join("")}…` : node.name;
    const time = spot.time && (isFew || spot.roles.chosen) ? ` ${ms(spot.time)}` : "";
    const wide = ruler.measureText(name + time).width, gap = spot.radius + 6;
    const right = { anchor: "start", at: x + gap, ...box(x + gap, y - 7, wide, 14) };
    const left = { anchor: "end", at: x - gap, ...box(x - gap - wide, y - 7, wide, 14) };
    const above = { anchor: "middle", at: x, ...box(x - wide / 2, y - gap - 12, wide, 14) };
    const below = { anchor: "middle", at: x, ...box(x - wide / 2, y + gap - 2, wide, 14) };
    // Outward first, since lines mostly run toward the middle; and clear of the controls and the key.
    const sideways = x < width / 2 ? [left, right] : [right, left],
      upright = y < height / 2 ? [above, below] : [below, above];
    const open = [sideways[0], upright[0], sideways[1], upright[1]].filter(
      (each) =>
        each.left > 4 && each.right < width - 4 && each.top > 42 && each.bottom < height - 26 &&
        !taken.some((other) => overlap(each, other)),
    );
    const place = open.find((each) => !dots.some((dot) => overlap(each, dot))) ??
      (isFew || urgency(spot) ? open[0] : null);
    if (!place) continue;
    taken.push(place);
    const attributes = {
      class: classes({ label: true, ...spot.roles }),
      x: place.at,
      y: place.top + 11,
      "text-anchor": place.anchor,
    };
    labels.push(svg("text", attributes, name, svg("tspan", {}, time)));
  }
  return labels;
}

function drawScale(pixelsPerMs, width, height) {
  if (!state.mesh.links.length) return null;
  const length = roundDown(Math.min(110, width / 8) / pixelsPerMs),
    left = width - 16 - length * pixelsPerMs,
    y = height - 16;
  return [
    svg("path", { class: "scale", d: `M${left} ${y - 4}v4H${width - 16}v-4` }),
    svg("text", { x: left - 6, y: y + 2, "text-anchor": "end" }, `≈ ${Number(length.toPrecision(1))} ms`),
  ];
}

// Keeps the point that is `x` and `y` from the middle where it is.
function zoomBy(factor, x = 0, y = 0) {
  const zoom = Math.min(MAX_ZOOM, Math.max(1, view.zoom * factor)), grown = zoom / view.zoom;
  Object.assign(
    view,
    zoom === 1 ? { zoom, x: 0, y: 0 } : { zoom, x: x + (view.x - x) * grown, y: y + (view.y - y) * grown },
  );
  drawMap(state);
}

function zoomAt(event, factor) {
  const { left, top, width, height } = map.getBoundingClientRect();
  event.preventDefault();
  zoomBy(factor, event.clientX - left - width / 2, event.clientY - top - height / 2);
}

byId("zoom-in").onclick = () => zoomBy(2);
byId("zoom-out").onclick = () => zoomBy(0.5);
map.ondblclick = (event) => zoomAt(event, 2);
map.onwheel = (event) => {
  if (event.ctrlKey || event.metaKey) zoomAt(event, Math.exp(-event.deltaY / 200));
};
map.onpointermove = (event) => {
  if (event.buttons !== 1 || view.zoom === 1) return;
  Object.assign(view, { x: view.x + event.movementX, y: view.y + event.movementY });
  drawMap(state);
};
