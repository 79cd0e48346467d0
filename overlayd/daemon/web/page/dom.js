// Makes elements, and puts numbers into words. Strings always become text nodes, so no name is ever read as markup.

export const byId = (id) => document.getElementById(id);

function fill(element, { style = {}, onclick = null, ...attributes }, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  Object.assign(element.style, style);
  element.onclick = onclick;
  show(element, ...children);
  return element;
}

// Children may be nested in arrays. Those that are false or null are left out.
export function show(element, ...children) {
  element.replaceChildren(...children.flat(2).filter((child) => child !== false && child != null));
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
export const classes = (flags) => Object.keys(flags).filter((name) => flags[name]).join(" ");
export const notice = (tone, text) => html("p", { class: `notice ${tone}` }, text);

const drawnFrom = new WeakMap();

// Drawing anew ends a selection or a hover, so parts are drawn only when what they show has changed.
export function hasChanged(element, ...inputs) {
  const signature = JSON.stringify(inputs);
  if (drawnFrom.get(element) === signature) return false;
  drawnFrom.set(element, signature);
  return true;
}

function prefixed(number, unit) {
  for (const [prefix, scale] of [["G", 1e9], ["M", 1e6], ["k", 1e3]]) {
    if (number >= 0.9995 * scale) return `${Number((number / scale).toPrecision(3))} ${prefix}${unit}`;
  }
  return `${Math.round(number)} ${unit}`;
}

export const bytes = (number) => prefixed(number, "B");
export const rate = (bps) => prefixed(bps, "bit/s");
export const whole = (number) => number.toLocaleString("en");
export const count = (number, noun) => `${whole(number)} ${noun}${number === 1 ? "" : "s"}`;
export const percent = (share) => `${100 * share}%`;
export const ms = (
  time,
) => (time >= 9999.5 ? `${(time / 1000).toFixed(1)} s` : `${time.toFixed(time < 9.95 ? 1 : 0)} ms`);

export function duration(seconds) {
  const [unit, length] = [["d", 86400], ["h", 3600], ["min", 60]].find(([, each]) => seconds >= 2 * each) ?? ["s", 1];
  return `${Math.floor(seconds / length)} ${unit}`;
}

// The greatest of 1, 2 or 5 times a power of ten that is no more than `most`.
export function roundDown(most) {
  const power = 10 ** Math.floor(Math.log10(most));
  return power * ([5, 2].find((factor) => factor * power <= most) ?? 1);
}

// Round values from 0 to `end`: at most `most` after the 0.
export function ticks(end, most) {
  const step = roundDown((2.5 * end) / most);
  return Array.from({ length: Math.floor(end / step) + 1 }, (_, index) => Number((index * step).toPrecision(6)));
}
