// One small kind of chart. Points are [x, y], or [x, low, high] for a band; a null y leaves a gap.

import { html, svg } from "./dom.js";

const LEFT = 54, TOP = 12, BOTTOM = 18;

function roundTicks(most) {
  const unit = 10 ** Math.floor(Math.log10(most / 3));
  const step = unit * [1, 2, 2.5, 5, 10].find((size) => size * unit * 3 >= most);
  return Array.from({ length: Math.ceil(most / step - 1e-9) + 1 }, (_, i) => i * step);
}

function draw({ height, top, xLabel, yLabel, band = [], line = [], dots = [], baseline = [], limit, marks = [] }, width) {
  const first = line[0][0], last = line.at(-1)[0], ticks = roundTicks(top || 1);
  const x = (value) => (LEFT + ((width - LEFT) * (value - first)) / (last - first || 1)).toFixed(1);
  const y = (value) => (height - BOTTOM - (height - BOTTOM - TOP) * Math.min(value / ticks.at(-1), 1)).toFixed(1);
  const path = (points) =>
    points.map(([a, b], i) => (b == null ? "" : `${points[i - 1]?.[1] == null ? "M" : "L"}${x(a)},${y(b)}`)).join("");
  const level = (value, kind) => svg("line", { class: kind, x1: LEFT, x2: width, y1: y(value), y2: y(value) });
  const outline = [...band, ...band.map(([a, , high]) => [a, high]).reverse()];
  return svg(
    "svg",
    { class: "chart", height, role: "img" },
    ticks.map((tick) => [level(tick, "grid"), svg("text", { x: LEFT - 6, y: y(tick), dy: 4, "text-anchor": "end" }, tick ? yLabel(tick) : "0")]),
    [["start", first], ["middle", (first + last) / 2], ["end", last]].map(([anchor, at]) =>
      svg("text", { x: x(at), y: height - 3, "text-anchor": anchor }, xLabel(at)),
    ),
    marks.map(({ at, kind, label }) => [
      svg("line", { class: kind, x1: x(at), x2: x(at), y1: TOP, y2: y(0) }),
      label && svg("text", { x: x(at), y: TOP - 3, "text-anchor": "middle" }, label),
    ]),
    band.length > 0 && svg("path", { class: "band", d: path(outline) }),
    svg("path", { class: "baseline", d: path(baseline) }),
    svg("path", { class: "dots", d: dots.map(([a, b]) => `M${x(a)},${y(b)}h0`).join("") }),
    svg("path", { class: "line", d: path(line) }),
    limit && [level(limit, "limit"), svg("text", { x: LEFT + 4, y: y(limit), dy: -4 }, "objective")],
  );
}

// Calls `redraw` once the element has a width, and again whenever that changes.
export function onWidth(element, redraw) {
  const observer = new ResizeObserver(([{ contentRect }]) => (element.isConnected ? redraw(contentRect.width) : observer.disconnect()));
  observer.observe(element);
}

export function chart(options) {
  const frame = html("div");
  frame.style.height = `${options.height}px`;
  if (options.line.length > 1) onWidth(frame, (width) => frame.replaceChildren(draw(options, width)));
  return frame;
}

// A top for the axis that a few wild values don't decide.
export function topOf(values) {
  const sorted = values.filter((value) => value != null).sort((a, b) => a - b);
  return 1.1 * (sorted[Math.floor(0.98 * (sorted.length - 1))] ?? 0);
}
