// A trace as a timeline: a row for each hop, with what was measured above what was planned.

import { byId, bytes, classes, hasChanged, html, ms, notice, percent, show, ticks } from "./dom.js";

const FEW_HOPS = 16; // of more, only the slowest path and the ways to any trouble are shown at first
const MAX_FINDINGS = 3;
const MAX_INDENTS = 6;

const panel = byId("timeline");
let showsAll = false;

const isGrave = ({ kind }) => kind === "silent" || kind === "uplink";

// The nodes at grave fault, or else the one that cost the most time.
export const blamedBy = (trace) =>
  new Set(trace?.findings.filter((each, place) => isGrave(each) || !place).map((each) => each.node));

const eventOf = ({ size, subject, striped }) =>
  `${bytes(size)} ${subject ? `on ${subject}` : "to every node"}${striped ? ", in stripes" : ""}`;

const totalsOf = ({ measured, planned }) =>
  measured
    ? ["mean", "max"].map((key) => `${key} ${ms(measured[`${key}_ms`])}, planned ${ms(planned[`${key}_ms`])}`)
    : [];

export function drawTimeline(state) {
  const { trace, traceError, isTracing } = state;
  if (!hasChanged(panel, trace, traceError, isTracing, showsAll)) return;
  show(byId("trace-summary"), trace && [eventOf(trace), ...totalsOf(trace)].join(" · "));
  byId("striped-key").hidden = !trace?.striped;
  if (traceError) return show(panel, notice("bad", traceError));
  if (!trace) {
    const hint = isTracing
      ? "The probe is on its way…"
      : "Press Trace to time a probe down this tree, hop by hop. No subscriber sees it.";
    return show(panel, html("p", { class: "empty" }, hint));
  }
  const hops = trace.hops.slice(1), blamed = blamedBy(trace);
  const findings = showsAll ? trace.findings : trace.findings.slice(0, MAX_FINDINGS);
  const rows = showsAll || hops.length <= FEW_HOPS ? hops : notable(trace, findings);
  const inStripes = new Map(trace.striped?.nodes.map((each) => [each.node, each.measured_ms]));
  const end = Math.max(
    0.1,
    ...hops.flatMap((hop) => [hop.planned.arrival_ms, hop.measured?.arrival_ms ?? 0, inStripes.get(hop.node) ?? 0]),
  );
  const depths = new Map([[trace.source, -1]]);
  for (const hop of hops) depths.set(hop.node, depths.get(hop.parent) + 1);
  const toggle = () => {
    showsAll = !showsAll;
    drawTimeline(state);
  };
  const hidesSome = rows.length < hops.length || findings.length < trace.findings.length;
  show(
    panel,
    findings.map((each) => notice(isGrave(each) ? "bad" : "warn", each.text)),
    trace.striped &&
      html(
        "p",
        { class: "footnote" },
        ["The bars show a probe down the best single tree, which tests each hop", ...totalsOf(trace.striped.one_tree)]
          .join(" · "),
      ),
    html(
      "div",
      { class: "hops" },
      axis(end),
      rows.map((hop) =>
        row(hop, end, depths.get(hop.node), inStripes.get(hop.node), {
          slowest: trace.slowest_path.includes(hop.node),
          blamed: blamed.has(hop.node),
        }, state.choose)
      ),
    ),
    (hidesSome || showsAll) &&
      html("button", { class: "plain", onclick: toggle }, showsAll ? "Show less" : `Show all ${hops.length} hops`),
  );
}

function notable(trace, findings) {
  const named = new Set(findings.map((finding) => finding.node)), kept = new Set([...trace.slowest_path, ...named]);
  for (const hop of [...trace.hops].reverse()) if (kept.has(hop.node)) kept.add(hop.parent);
  return trace.hops.slice(1).filter((hop) => kept.has(hop.node));
}

function axis(end) {
  const marks = ticks(end, 10).map((time) =>
    html("span", { class: "tick", style: { left: percent(time / end) } }, time || "0 ms")
  );
  return html(
    "div",
    { class: "hop axis" },
    html("span", { class: "clip" }, "Slowest path in bold"),
    html("div", { class: "lane" }, marks),
    html("span", {}, "measured"),
    html("span", {}, "planned"),
  );
}

function row(hop, end, depth, stripedMs, flags, choose) {
  const { planned, measured } = hop;
  const bar = (kind, until, length) =>
    html("div", {
      class: `bar ${kind}`,
      style: { left: percent((until - length) / end), width: percent(length / end) },
    });
  const isTimed = measured?.arrival_ms != null;
  const split = (delays) => `queue ${ms(delays.queue_ms)}, link ${ms(delays.link_ms)}`;
  const title = `${hop.parent} → ${hop.node}\nplanned: ${split(planned)}${
    measured ? `\nmeasured: ${split(measured)}` : ""
  }`;
  return html(
    "div",
    { class: classes({ hop: true, ...flags }), title, onclick: () => choose(hop.node) },
    html("span", { class: "clip", style: { paddingLeft: `${12 * Math.min(depth, MAX_INDENTS)}px` } }, hop.node),
    html(
      "div",
      { class: "lane" },
      ticks(end, 10).map((time) => html("i", { class: "rule", style: { left: percent(time / end) } })),
      bar("planned", planned.arrival_ms, planned.link_ms + planned.queue_ms),
      isTimed &&
        [
          bar("queue", measured.arrival_ms - measured.link_ms, measured.queue_ms),
          bar("link", measured.arrival_ms, measured.link_ms),
        ],
      stripedMs != null &&
        html("i", { class: "dot relay", title: `in stripes: ${ms(stripedMs)}`, style: { left: percent(stripedMs / end) } }),
    ),
    html(
      "span",
      { class: classes({ unreached: hop.state !== "reached" }) },
      isTimed ? ms(measured.arrival_ms) : hop.state,
    ),
    html("span", { class: "quiet" }, ms(planned.arrival_ms)),
  );
}
