// One node: its uplink, queues and drops, and its links or its row of the routing table.

import { byId, bytes, classes, count, duration, hasChanged, html, ms, notice, rate, show, svg, whole } from "./dom.js";

export const MAX_ANSWERS = 60; // kept for the uplink's history
const STALE_S = 5;

export function drawNode({ mesh, chosen, answers, isUnanswered, choose }) {
  const picker = byId("chosen"), names = [...new Set([chosen, ...mesh.nodes.map((node) => node.name)])].sort();
  if (hasChanged(picker, names)) show(picker, names.map((name) => html("option", { value: name }, name)));
  if (picker.value !== chosen) picker.value = chosen;

  const node = nodeNamed(mesh, chosen), [now, before] = [answers.at(-1), answers.at(-2)];
  const trouble = !node
    ? "It has left the mesh."
    : node.absent
    ? "No path leads to it. Its events are kept for a while, in case it comes back."
    : (isUnanswered || now?.age_s > STALE_S) && "It does not answer.";
  const place = node?.id === mesh.self ? "this node" : node?.delay_ms && `${ms(node.delay_ms)} away`;
  show(byId("node-about"), trouble ? "" : [place, now && `up ${duration(now.uptime_s)}`].filter(Boolean).join(" · "));
  show(
    byId("node-figures"),
    trouble ? notice("bad", trouble) : now ? figures(node, answers, mesh) : html("p", { class: "quiet" }, "Asking it…"),
  );
  for (const [id, tabulate] of [["node-links", ofLinks], ["node-paths", ofPaths]]) {
    const table = now && !trouble ? tabulate(now, before) : null;
    if (hasChanged(byId(id), table)) show(byId(id), table && drawTable(table, choose));
  }
}

// After a restart the node's former self lingers for a moment, under the same name.
export function nodeNamed(mesh, name) {
  const namesakes = mesh.nodes.filter((node) => node.name === name);
  return namesakes.find((node) => !node.absent) ?? namesakes[0];
}

const bpsBetween = (before, now, seconds) => (8 * Math.max(0, now.sent_bytes - before.sent_bytes)) / seconds;

function figures(node, answers, mesh) {
  const now = answers.at(-1);
  const rates = answers.slice(1).map((each, index) =>
    bpsBetween(answers[index], each, each.uptime_s - answers[index].uptime_s)
  );
  const used = rates.at(-1) ?? node.load_bps, drops = now.drops.reduce((sum, [, number]) => sum + number, 0);
  const tile = (title, value) => html("div", {}, html("h3", {}, title), html("b", {}, value));
  const share = used / node.uplink_bps;
  const leaves = mesh.leaves_in_mesh.filter((leaf) => leaf.node === node.name).map((leaf) => leaf.name);
  return [
    html(
      "div",
      { class: "tiles" },
      html(
        "div",
        { class: classes({ whole: true, warn: share > 0.9 }) },
        html("h3", {}, "Uplink in use"),
        html("b", {}, `${(100 * share).toFixed(share < 0.1 ? 1 : 0)}%`),
        html("span", { class: "quiet" }, ` ${rate(used)} of ${rate(node.uplink_bps)}`),
        history(rates.length ? rates : [used]),
      ),
      tile("Queued", bytes(now.queued_bytes)),
      tile("Kept for repair", bytes(now.retained_bytes)),
      tile("Drops", whole(drops)),
    ),
    drops > 0 &&
    html(
      "p",
      { class: "footnote" },
      `Drops: ${now.drops.map(([reason, number]) => `${whole(number)} ${reason}`).join(", ")}`,
    ),
    leaves.length > 0 && html("p", { class: "footnote" }, `nats-servers attached as leaves: ${leaves.join(", ")}`),
    node.id !== mesh.self && now.problems.map((text) => notice("warn", text)),
  ];
}

function history(rates) {
  const peak = Math.max(1, ...rates),
    points = [rates[0], ...rates].map((bps, index) => `L${index} ${96 - (60 * bps) / peak}`);
  return html(
    "div",
    { class: "history" },
    svg(
      "svg",
      {
        viewBox: `0 0 ${rates.length} 100`,
        preserveAspectRatio: "none",
        role: "img",
        "aria-label": "Recent use of the uplink",
      },
      svg("path", { d: `M-1 110V${96 - (60 * rates[0]) / peak}${points.join("")}h1V110` }),
    ),
    html("span", { class: "footnote" }, `peak ${rate(Math.max(...rates))}`),
  );
}

// A table has its headings, the columns that hold words, its rows, and how many rows there are in all.
function ofLinks(now, before) {
  const earlier = new Map(before?.links.map((link) => [link.id, link]));
  const rows = now.links.map((link) => [
    link.name,
    ms(link.delay_ms),
    earlier.has(link.id) ? rate(bpsBetween(earlier.get(link.id), link, now.uptime_s - before.uptime_s)) : "–",
    bytes(link.queued_bytes),
    whole(link.resent_packets),
  ]);
  return {
    heads: [count(now.link_count, "link"), "Delay", "Sending", "Queued", "Resent"],
    words: [0],
    rows,
    total: now.link_count,
  };
}

function ofPaths(now) {
  const rows = now.paths.map((
    path,
  ) => [path.name, ms(path.delay_ms), path.via.join(" › ") || "–", whole(path.alternatives)]);
  return {
    heads: [count(now.path_count, "best path"), "Delay", "Via", "Others"],
    words: [0, 2],
    rows,
    total: now.path_count,
  };
}

function drawTable({ heads, words, rows, total }, choose) {
  const cell = (tag) => (text, column) => {
    const isWords = words.includes(column);
    return html(
      tag,
      { class: classes({ words: isWords, nil: /^(0|0 B|–)$/.test(text) }), title: isWords ? text : "" },
      text,
    );
  };
  const line = (row) => html("tr", { class: "pickable", onclick: () => choose(row[0]) }, row.map(cell("td")));
  return [
    html("table", {}, html("thead", {}, html("tr", {}, heads.map(cell("th")))), html("tbody", {}, rows.map(line))),
    total > rows.length && html("p", { class: "empty" }, `The nearest ${rows.length} of ${whole(total)}.`),
  ];
}
