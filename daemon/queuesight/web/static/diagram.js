// The call graph, from the top down, with the path to the cause lit; and how busy each tier is.

import { html, soft, svg } from "./dom.js";
import { duration, parts, percent, plural } from "./words.js";

const WIDTH = 114, HEIGHT = 44, GAP = 12, LANE = 10, RISE = 34, LETTERS = 15;

const callsOf = (entries) => Object.entries(entries).flatMap(([from, entry]) => ["calls", "sends"].flatMap((kind) => entry[kind].map((to) => ({ from, to, kind }))));

// A layered drawing (Sugiyama, 1981). A call that skips a layer gets a lane of its own there, so it crosses no box.
function layOut(entries) {
  const boxes = new Map(Object.keys(entries).map((name) => [name, { name, layer: 0, width: WIDTH, above: [] }])), calls = callsOf(entries);
  for (const { from, to } of calls) boxes.get(to).layer = Math.max(boxes.get(to).layer, boxes.get(from).layer + 1); // callers come first
  const layers = [];
  for (const box of boxes.values()) (layers[box.layer] ??= []).push(box);
  for (const call of calls) {
    call.stops = [boxes.get(call.from)];
    for (let layer = call.stops[0].layer + 1; layer <= boxes.get(call.to).layer; layer++) {
      const stop = layer < boxes.get(call.to).layer ? { layer, width: LANE, above: [] } : boxes.get(call.to);
      if (!stop.name) layers[layer].push(stop);
      stop.above.push(call.stops.at(-1));
      call.stops.push(stop);
    }
  }
  const widthOf = (layer) => layer.reduce((sum, stop) => sum + stop.width + GAP, -GAP), width = Math.max(...layers.map(widthOf)) + 4;
  const centre = ({ above }) => above.reduce((sum, stop) => sum + stop.x, 0) / (above.length || 1);
  for (const layer of layers) {
    let left = (width - widthOf(layer)) / 2;
    for (const stop of layer.sort((a, b) => centre(a) - centre(b))) {
      Object.assign(stop, { x: left + stop.width / 2, y: 2 + stop.layer * (HEIGHT + RISE) });
      left += stop.width + GAP;
    }
  }
  return { boxes: [...boxes.values()], calls, width, height: layers.length * (HEIGHT + RISE) - RISE + 4 };
}

// The entries that the likeliest cause lies in. For traffic, those of the resource that it fills.
function culprits({ model, suspects, drift, explanation }) {
  let subject = suspects[0]?.subject ?? drift[0];
  if (/\.(rate|users)$/.test(subject)) subject = explanation?.full;
  if (!subject) return [];
  const [name, quantity] = parts(subject), isOfTier = ["cost", "background", "replicas", "cores", "quota"].includes(quantity);
  const owner = (entry, { task }) => (isOfTier ? model.tasks[task].processor : quantity === "threads" ? task : entry);
  return Object.entries(model.entries).filter((pair) => owner(...pair) === name).map(([entry]) => entry);
}

export function callGraph(service) {
  const { model, report } = service, { boxes, calls, width, height } = layOut(model.entries);
  const causes = culprits(service), lit = new Set(causes), now = report.horizons["0s"];
  for (const { from, to } of calls.toReversed()) if (lit.has(to)) lit.add(from);
  const short = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);

  function arrow({ from, to, kind, stops }) {
    const legs = stops.slice(1).map(({ name, x, y }, i) => {
      const start = stops[i].x, end = name ? x + 24 * Math.tanh((start - x) / 100) : x; // apart, where several arrive
      return `C${start},${y - RISE / 2} ${end},${y - RISE / 2} ${end},${y}${name ? "m-4,-6l4,6l4,-6" : `v${HEIGHT}`}`;
    });
    const d = `M${stops[0].x},${stops[0].y + HEIGHT}${legs.join("")}`;
    return svg("path", { class: `${kind} ${lit.has(to) ? "lit" : ""}`, d }, svg("title", {}, `${from} ${kind} ${to}`));
  }

  function box({ name, x, y }) {
    const { task, parallel } = model.entries[name], tier = model.tasks[task].processor;
    const latency = report.measured[`${name}.latency`] ?? (now?.stable ? now.predicted[`${name}.latency`] : null);
    const below = [short(tier, 8), latency != null && duration(latency)].filter(Boolean).join(" · ");
    return svg(
      "g",
      { class: `entry ${causes.includes(name) ? "cause" : lit.has(name) ? "lit" : ""}` },
      svg("title", {}, `${name}, on ${tier}${parallel ? "; it makes its calls in parallel" : ""}`),
      svg("rect", { x: x - WIDTH / 2, y, width: WIDTH, height: HEIGHT, rx: 7 }),
      svg("text", { x, y: y + 18, class: "name" }, short(name, LETTERS)),
      svg("text", { x, y: y + 35 }, below),
    );
  }
  const sentences = [...calls.map(({ from, to, kind }) => `${from} ${kind === "sends" ? "sends to" : kind} ${to}`), ...causes.map((name) => `the cause is in ${name}`)];
  const graph = svg("svg", { class: "graph", viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": ["The call graph", ...sentences].join("; ") }, calls.map(arrow), boxes.map(box));
  Object.assign(graph.style, { maxWidth: `${1.15 * width}px`, minWidth: `${0.75 * width}px` });
  return graph;
}

function meter(name, share, remark) {
  const bar = html("div", { class: share >= 0.95 ? "cause" : share > 0.75 ? "warm" : "traffic" });
  bar.style.width = percent(Math.min(share, 1));
  return html("div", { class: "share" }, html("div", { class: "row apart" }, html("span", {}, name, " ", soft(remark)), percent(Math.min(share, 1))), html("div", { class: "meter" }, bar));
}

// What an autoscaler is told, and why.
export function needed({ report }) {
  const most = (name) => Math.max(...Object.values(report.horizons).map(({ replicas }) => replicas?.[name] ?? 0));
  const line = ([name, reason]) => html("p", { class: "soft needed" }, `${name} needs ${plural(most(name), "replica")}: ${reason}.`);
  return Object.entries(report.replica_reasons).map(line);
}

// As measured, or else by the model.
export function tiers({ model: { tasks, values }, report }) {
  const now = { ...report.horizons["0s"]?.predicted, ...report.measured };
  const processors = [...new Set(Object.values(tasks).map(({ processor }) => processor))];
  const cpus = processors.map((name) => {
    const replicas = values[`${name}.replicas`], cores = Math.min(values[`${name}.cores`], values[`${name}.quota`] ?? Infinity);
    return [`CPU of ${name}`, report.measured[`${name}.utilization`] ?? now[`${name}.busy`] / (cores * replicas), `${replicas} × ${plural(cores, "core")}`];
  });
  const signals = report.condition === "overloaded" ? report.measured : now; // the model can't say where a backlog waits
  const pools = Object.entries(tasks).filter(([name]) => values[`${name}.threads`]).map(([name, { processor }]) => {
    const replicas = values[`${processor}.replicas`], threads = values[`${name}.threads`];
    return [`Threads of ${name}`, signals[`${name}.busy_threads`] / (threads * replicas), `${replicas} × ${threads}`];
  });
  const known = [...cpus, ...pools].filter(([, share]) => share >= 0).sort((a, b) => b[1] - a[1]);
  return [html("h3", {}, "The busiest resources"), known.slice(0, 7).map((row) => meter(...row))];
}
