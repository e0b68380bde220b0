// Building elements, and asking the daemon. Text only ever becomes text nodes, so no name can turn into markup.

const PATIENCE = 8000; // milliseconds

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...present(children));
  return element;
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const show = (element, ...children) => element.replaceChildren(...present(children));

export const soft = (...children) => html("span", { class: "soft" }, children);

export const problem = (...children) => html("p", { class: "problem" }, children);

export const badge = (concern) => html("span", { class: `badge ${concern}` }, concern.replace("_", " "));

export function table(headings, rows) {
  const row = ([first, ...cells]) => html("tr", {}, html("th", { scope: "row" }, first), cells.map((cell) => html("td", {}, cell)));
  const head = html("tr", {}, headings.map((text) => html("th", { scope: "col" }, text)));
  return html("table", {}, html("thead", {}, head), html("tbody", {}, rows.map(row)));
}

// A frame that is kept while its content is redrawn, so that it stays scrolled and focused.
export const scroller = (label) => html("div", { class: "scroll", tabindex: 0, role: "group", "aria-label": label });

export async function api(path, parameters = [], options = {}) {
  const reply = await fetch(`api/v1/${path}?${new URLSearchParams(parameters)}`, { signal: AbortSignal.timeout(PATIENCE), ...options });
  const body = await reply.json();
  if (!reply.ok) throw Object.assign(new Error(body.error), { status: reply.status });
  return body;
}
