// What the model expects of the stripes or the tree, beside direct unicast.

import { byId, count, hasChanged, html, ms, notice, percent, show, svg, ticks } from "./dom.js";

const panel = byId("comparison");

const namesOf = (plans) => ["stripes", "tree", "direct"].filter((name) => plans[name]);

export function drawComparison({ plans, planError }) {
  if (!hasChanged(panel, plans, planError, panel.clientWidth, panel.clientHeight)) return;
  const title = html("h2", {}, plans?.stripes ? "Stripes, tree or direct" : "Tree or direct unicast");
  panel.classList.toggle("striped", Boolean(plans?.stripes));
  const receivers = Object.keys(plans?.tree.arrival_ms ?? {}).length;
  if (planError) return show(panel, title, notice("bad", planError));
  if (!receivers) {
    return show(
      panel,
      title,
      plans && html("p", { class: "quiet" }, "No other node that can be reached would get this event."),
    );
  }
  const end = Math.max(...namesOf(plans).map((name) => plans[name].max_ms));
  const curves = svg("svg", {
    id: "curves",
    role: "img",
    "aria-label": "The share of the receivers reached, over time",
  });
  show(
    panel,
    html(
      "div",
      {},
      title,
      html(
        "p",
        { class: "quiet" },
        `Predicted for ${count(receivers, "receiver")}${plans.event.settled ? "" : ", improving"}`,
      ),
    ),
    versus("Mean delay", plans, "mean_ms", end),
    versus("Last receiver", plans, "max_ms", end),
    html("h3", {}, "Receivers reached"),
    curves,
    html(
      "p",
      { class: "footnote" },
      plans.stripes && `The event takes ${count(plans.stripes.striped.trees.length, "tree")}, a stripe on each. `,
      "Direct sends one whole copy after another.",
    ),
  );
  drawCurves(curves, plans, end);
}

function versus(title, plans, key, end) {
  const ratio = plans.direct[key] / plans.event[key];
  const [tone, verdict] = ratio >= 1.05
    ? ["good", `${ratio.toFixed(1)}× faster`]
    : ratio > 0.95
    ? ["", "about the same"]
    : ["warn", `${(1 / ratio).toFixed(1)}× slower`];
  const row = (name) => [
    html("span", { class: "quiet" }, name),
    html("div", { class: `bar ${name}`, style: { width: percent(plans[name][key] / end) } }),
    html("span", { class: "figure" }, ms(plans[name][key])),
  ];
  return html(
    "div",
    { class: "versus" },
    html("h3", {}, title, html("b", { class: tone }, verdict)),
    namesOf(plans).map(row),
  );
}

function drawCurves(chart, plans, end) {
  const { width, height } = chart.getBoundingClientRect();
  const [left, top, bottom] = [36, 8, height - 20];
  const x = (time) => left + ((width - left) * time) / end;
  const y = (share) => bottom - (bottom - top) * share;
  const curve = (name) => {
    const times = Object.values(plans[name].arrival_ms).sort((a, b) => a - b);
    const steps = times.map((time, index) => `H${x(time)}V${y((index + 1) / times.length)}`);
    return svg("path", { class: name, d: `M${left} ${bottom}${steps.join("")}` });
  };
  show(
    chart,
    [0, 0.5, 1].map((share) => [
      svg("path", { class: "grid", d: `M${left} ${y(share)}H${width}` }),
      svg("text", { x: left - 6, y: y(share) + 4, "text-anchor": "end" }, percent(share)),
    ]),
    ticks(end, 5).map((time) => svg("text", { x: x(time), y: height - 4, "text-anchor": "middle" }, time || "0 ms")),
    namesOf(plans).reverse().map(curve),
  );
}
