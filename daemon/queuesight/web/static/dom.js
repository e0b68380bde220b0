// Building elements and wording numbers. Text only ever becomes text nodes, so no name can turn into markup.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat(Infinity).filter((child) => child || child === 0));
  return element;
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const soft = (...children) => html("span", { class: "soft" }, children);

// A service that is slow, full or idle is never shown as "ok".
export const badges = ({ status, condition }) => (condition && condition !== "healthy" ? [condition, status].filter((word) => word !== "ok") : [status]).map((word) => badge(word));
const badge = (status) => html("span", { class: `badge ${status}` }, status.replace("_", " "));

const digits = (value) => Number(value.toPrecision(3)).toLocaleString("en", { maximumFractionDigits: 5 });

export const percent = (share) => `${Math.round(share * 100)}%`;

export const times = (factor) => (factor === null ? "–" : `${factor.toFixed(factor < 1.2 ? 2 : factor < 20 ? 1 : 0)}×`);

export const duration = (seconds) => (seconds >= 0.9995 ? `${digits(seconds)} s` : `${digits(seconds * 1000)} ms`);

export function amount(address, value) {
  if (/\.(calls|sends)\./.test(address)) return digits(value);
  if (/\.(demand|delay|think|latency|p\d+)$/.test(address)) return duration(value);
  return digits(value) + (address.endsWith(".background") ? " cores" : "");
}

export const clock = (time, seconds = false) =>
  new Date(time * 1000).toLocaleTimeString([], { hour: "2-digit", minute: "2-digit", second: seconds ? "2-digit" : undefined, hourCycle: "h23" });

export const day = (time) => new Date(time * 1000).toLocaleDateString([], { month: "short", day: "numeric" });

export async function api(path, parameters = [], options = {}) {
  const reply = await fetch(`api/v1/${path}?${new URLSearchParams(parameters)}`, { signal: AbortSignal.timeout(15000), ...options });
  const body = await reply.json();
  if (!reply.ok) throw Object.assign(new Error(body.error), { answered: true });
  return body;
}
