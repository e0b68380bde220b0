// The model as layers of tasks, with a line for each call, and a dashed one for each message.

import { onWidth } from "./chart.js";
import { duration, html, percent, soft, svg } from "./dom.js";

const plural = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

function layersOf({ tasks, entries }) {
  const depth = new Map(Object.keys(tasks).map((name) => [name, 0]));
  for (const _ of depth.keys())
    for (const { task, calls, sends } of Object.values(entries))
      for (const callee of [...calls, ...sends]) depth.set(entries[callee].task, Math.max(depth.get(entries[callee].task), depth.get(task) + 1));
  const layers = [];
  for (const [name, level] of depth) (layers[level] ??= []).push(name);
  return layers;
}

function meter(share) {
  const bar = html("div");
  bar.style.width = percent(Math.min(share, 1));
  return html("div", { class: `meter ${share > 0.9 ? "hot" : share > 0.7 ? "warm" : ""}` }, bar);
}

export function diagram({ model, report, bottleneck }) {
  const now = report.horizons["0s"], rows = new Map();

  function entryRow(name) {
    const figures = now && `${now.predicted[`${name}.throughput`].toFixed(1)}/s${now.stable ? ` · ${duration(now.predicted[`${name}.latency`])}` : ""}`;
    const drifting = report.drift.some((subject) => subject.startsWith(`${name}.`) && !/\.(cost|background)$/.test(subject));
    rows.set(name, html("div", { class: `entry ${drifting ? "drift" : ""}` }, html("span", {}, name, model.entries[name].parallel && soft(" · in parallel")), soft(figures)));
    return rows.get(name);
  }

  function taskBox(name) {
    const { processor } = model.tasks[name], value = (address) => model.values[address];
    const share = now?.predicted[`${processor}.utilization`], threads = value(`${name}.threads`), replicas = value(`${processor}.replicas`);
    const first = [`${processor}.cores`, `${processor}.quota`, `${name}.threads`].includes(bottleneck);
    const size = [processor !== name && `on ${processor}`, `${replicas} × ${plural(value(`${processor}.cores`), "core")}`];
    if (value(`${processor}.quota`)) size.push(`limit ${value(`${processor}.quota`)}`);
    if (threads && now?.stable) size.push(`${(now.predicted[`${name}.busy_threads`] / replicas).toFixed(1)} of ${plural(threads, "thread")}`);
    return html(
      "div",
      { class: `task ${first ? "first" : ""}` },
      html("div", { class: "row apart" }, html("strong", {}, name), first && html("span", { class: "badge warm" }, "gives first"), now && html("span", {}, `${percent(share)} CPU`)),
      now && meter(share),
      html("p", { class: "soft" }, size.filter(Boolean).join(" · ")),
      Object.keys(model.entries).filter((entry) => model.entries[entry].task === name).map(entryRow),
    );
  }

  const lines = svg("svg");
  const whole = html("div", { class: "layers" }, lines, layersOf(model).map((tasks) => html("div", { class: "layer" }, tasks.map(taskBox))));
  onWidth(whole, () => {
    const origin = whole.getBoundingClientRect();
    const anchor = (entry, side) => {
      const row = rows.get(entry).getBoundingClientRect(), box = rows.get(entry).parentNode.getBoundingClientRect();
      return [box[side] - origin.left, row.top + row.height / 2 + 1 - origin.top];
    };
    const calls = Object.entries(model.entries).flatMap(([caller, entry]) => ["calls", "sends"].flatMap((kind) => entry[kind].map((callee) => [kind, anchor(caller, "right"), anchor(callee, "left")])));
    lines.replaceChildren(...calls.map(([kind, [a, b], [c, d]]) => svg("path", { class: kind, d: `M${a},${b}C${a + 30},${b} ${c - 30},${d} ${c},${d}m-5,-3l5,3l-5,3` })));
  });
  return html("div", { class: "scroll" }, whole);
}
