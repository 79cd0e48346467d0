// Holds the page's state, and keeps it current by asking the node once a second while the page is in sight.

import { drawComparison } from "./comparison.js";
import { byId, count, hasChanged, html, notice, show } from "./dom.js";
import { drawMap } from "./map.js";
import { drawNode, MAX_ANSWERS, nodeNamed } from "./node.js";
import { drawTimeline } from "./timeline.js";

const POLL_MS = 1000;
const PATIENCE_MS = 5000;
const TRACE_PATIENCE_MS = 40000;
const TYPING_MS = 250;

const state = {
  mesh: null,
  isConnected: false,
  plans: null,
  planError: "",
  trace: null,
  traceError: "",
  isTracing: false,
  layer: "event", // the way that the event takes, be it one tree or stripes
  chosen: null, // a node's name
  answers: [], // of the chosen node, oldest first
  isUnanswered: false,
  choose(name) {
    if (name === state.chosen) return;
    update({ chosen: name, answers: [], isUnanswered: false });
    refreshNode();
  },
};

class Refusal extends Error {}

async function ask(question, asked = {}, patience = PATIENCE_MS) {
  const token = sessionStorage.getItem("token");
  // A header holds bytes, and the node reads them as UTF-8.
  const credentials = token && { Authorization: `Bearer ${String.fromCharCode(...new TextEncoder().encode(token))}` };
  const response = await fetch(`dashboard/${question}`, {
    method: "POST",
    headers: { "Content-Type": "application/json", ...credentials },
    body: JSON.stringify(asked),
    signal: AbortSignal.timeout(patience),
  });
  if (response.ok) return response.json();
  throw Object.assign(new Refusal((await response.text()).trim()), { status: response.status });
}

const chosenEvent = () => Object.fromEntries(new FormData(byId("event")));

function update(changes) {
  Object.assign(state, changes);
  const { mesh, isConnected } = state, isLocked = !byId("gate").hidden;
  const [tone, word] = isLocked
    ? ["", "locked"]
    : !isConnected
    ? ["bad", "no answer"]
    : mesh.ready
    ? ["good", "ready"]
    : ["warn", "not ready"];
  byId("state").className = `pill ${tone}`;
  if (hasChanged(byId("state"), word)) show(byId("state"), word);
  byId("main").hidden = !mesh || isLocked;
  byId("main").classList.toggle("stale", !isConnected);
  if (byId("main").hidden) return;

  const { name } = mesh.nodes.find((node) => node.id === mesh.self),
    absent = mesh.nodes.filter((node) => node.absent).length;
  state.chosen ??= name;
  if (hasChanged(byId("totals"), name, mesh.nodes.length, absent, mesh.version, mesh.problems)) {
    document.title = `${name} · overlayd`;
    show(byId("own-name"), name);
    const leaves = mesh.leaves_in_mesh.length;
    show(
      byId("totals"),
      count(mesh.nodes.length - absent, "node"),
      absent > 0 && `, ${absent} unreachable`,
      leaves > 0 && `, ${count(leaves, "nats-server")}`,
    );
    show(byId("version"), `version ${mesh.version}`);
    show(byId("problems"), mesh.problems.map((text) => notice("warn", text)));
  }
  if (hasChanged(byId("subjects"), mesh.subjects)) {
    show(
      byId("subjects"),
      mesh.subjects.map((value) => html("option", { value })),
    );
  }
  const isStriped = Boolean(state.plans?.stripes);
  if (hasChanged(byId("layers"), isStriped)) {
    show(byId("event-layer"), isStriped ? "Stripes" : "Tree");
    byId("one-tree-layer").hidden = !isStriped;
    if (!isStriped && state.layer === "tree") byId("event-layer").click();
  }
  byId("run-trace").disabled = state.isTracing;
  // The timeline's height decides the others'.
  for (const draw of [drawTimeline, drawMap, drawComparison, drawNode]) draw(state);
}

async function refreshMesh() {
  let mesh = null;
  try {
    mesh = await ask("mesh");
  } catch (error) {
    if (error.status === 401) {
      byId("gate").hidden = false;
      byId("gate-error").hidden = !sessionStorage.getItem("token");
      byId("token").focus();
    }
  }
  update({ mesh: mesh ?? state.mesh, isConnected: Boolean(mesh) });
}

// The plans to compare. `event` is the one that the event would take: `stripes` if there are any, and else `tree`.
function plansOf({ tree: event, direct }) {
  if (!event.striped) return { event, tree: event, direct };
  return { event, stripes: event, tree: { ...event.striped.one_tree, children: event.children }, direct };
}

async function refreshPlans() {
  const asked = chosenEvent();
  const outcome = await ask("tree", asked).then(
    (answer) => ({ plans: plansOf(answer), planError: "" }),
    (error) => (error instanceof Refusal ? { plans: null, planError: error.message } : {}),
  );
  if (JSON.stringify(asked) === JSON.stringify(chosenEvent())) update(outcome);
}

async function refreshNode() {
  const node = nodeNamed(state.mesh, state.chosen);
  if (!node || node.absent) return;
  const answer = await ask("node", { id: node.id }).catch(() => null);
  if (node.name !== state.chosen) return;
  if (!answer) return update({ isUnanswered: true });
  // The same answer comes again until the node gives a new one, and a restarted node begins anew.
  const earlier = state.answers.filter((each) => each.id === node.id && each.uptime_s < answer.uptime_s);
  update({ answers: [...earlier, { ...answer, id: node.id }].slice(-MAX_ANSWERS), isUnanswered: false });
}

async function runTrace() {
  update({ trace: null, traceError: "", isTracing: true });
  const outcome = await ask("trace", chosenEvent(), TRACE_PATIENCE_MS).then(
    (trace) => ({ trace }),
    (error) => ({ traceError: error instanceof Refusal ? error.message : "The node did not answer." }),
  );
  update({ ...outcome, isTracing: false });
}

async function poll() {
  try {
    if (document.hidden || !byId("gate").hidden) return;
    await refreshMesh();
    if (state.isConnected) await Promise.all([refreshPlans(), refreshNode()]);
  } finally {
    clearTimeout(pollTimer);
    pollTimer = setTimeout(poll, POLL_MS);
  }
}

function useToken(token) {
  sessionStorage.setItem("token", token.trim());
  byId("gate").hidden = true;
  poll();
}

// A link may bring the token after its #, which browsers send to no server.
function takeTokenFromLink() {
  const token = /^#token=(.+)/.exec(location.hash)?.[1];
  if (!token) return false;
  history.replaceState(null, "", location.pathname);
  useToken(new URLSearchParams(`token=${token.replaceAll("+", "%2B")}`).get("token"));
  return true;
}

let pollTimer, typingTimer;
byId("event").oninput = () => {
  update({ trace: null, traceError: "" });
  clearTimeout(typingTimer);
  typingTimer = setTimeout(refreshPlans, TYPING_MS);
};
byId("gate").onsubmit = (event) => {
  event.preventDefault();
  useToken(byId("token").value);
};
byId("run-trace").onclick = runTrace;
byId("layers").onchange = (event) => update({ layer: event.target.value });
byId("chosen").onchange = (event) => state.choose(event.target.value);
window.onresize = () => update({});
window.onhashchange = takeTokenFromLink;
if (!takeTokenFromLink()) poll();
