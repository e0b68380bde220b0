// One small kind of chart. A series has a `name`, a `kind` that styles it, and points [x, y]; a null y leaves a gap.

import { html, svg } from "./dom.js";

const LEFT = 54, TOP = 14, BOTTOM = 18, LABEL = 6.5; // pixels; the last is the width of a letter

function roundTicks(most) {
  const unit = 10 ** Math.floor(Math.log10(most / 3));
  const step = unit * [1, 2, 2.5, 5, 10].find((size) => size * unit * 3 >= most);
  return Array.from({ length: Math.ceil(most / step - 1e-9) + 1 }, (_, i) => i * step);
}

// Where values are far apart, as latency is in an outage, powers of ten keep the small ones readable.
function scaleOf(least, top) {
  if (least > 0 && top > 20 * least) {
    const low = Math.floor(Math.log10(least)), high = Math.ceil(Math.log10(top));
    const ticks = Array.from({ length: high - low + 1 }, (_, i) => 10 ** (low + i));
    return { ticks, share: (value) => Math.max(Math.log10(value) - low, 0) / (high - low) };
  }
  const ticks = roundTicks(top || 1);
  return { ticks, share: (value) => value / ticks.at(-1) };
}

function draw({ label, height, span: [first, last], top, least, xLabel, yLabel, series, band = [], limits = [], marks = [] }, width) {
  const { ticks, share } = scaleOf(least, top);
  const x = (value) => LEFT + ((width - LEFT) * (value - first)) / (last - first || 1);
  const y = (value) => height - BOTTOM - (height - BOTTOM - TOP) * Math.min(share(value), 1);
  const path = (points) => points.map(([a, b], i) => (b == null ? "" : `${points[i - 1]?.[1] == null ? "M" : "L"}${x(a).toFixed(1)},${y(b).toFixed(1)}`)).join("");
  const level = (value, kind) => svg("line", { class: kind, x1: LEFT, x2: width, y1: y(value), y2: y(value) });
  const steps = width > 600 ? 4 : 2;
  let free = 0; // where the next label of a mark may begin

  function mark({ at, kind, label: text }) {
    const size = (text?.length ?? 0) * LABEL, left = Math.min(x(at) - 2, width - size), fits = text && left >= free;
    if (fits) free = left + size;
    return [svg("line", { class: kind, x1: x(at), x2: x(at), y1: TOP, y2: height - BOTTOM }), fits && svg("text", { class: kind, x: left, y: TOP - 4 }, text)];
  }

  return svg(
    "svg",
    { class: "chart", height, role: "img", "aria-label": label },
    ticks.map((tick) => [level(tick, "grid"), svg("text", { x: LEFT - 6, y: y(tick), dy: 4, "text-anchor": "end" }, tick ? yLabel(tick) : "0")]),
    Array.from({ length: steps + 1 }, (_, i) => first + ((last - first) * i) / steps).map((at, i) =>
      svg("text", { x: x(at), y: height - 3, "text-anchor": i ? (i < steps ? "middle" : "end") : "start" }, xLabel(at)),
    ),
    marks.filter(({ at }) => first <= at && at <= last).sort((a, b) => a.at - b.at).map(mark),
    band.length > 0 && svg("path", { class: "band", d: path([...band, ...band.map(([a, , high]) => [a, high]).reverse()]) }),
    limits.filter(([value]) => value <= ticks.at(-1)).map(([value, kind]) => level(value, `objective ${kind}`)),
    series.map(({ kind, points }) => svg("path", { class: `line ${kind}`, d: path(points) })),
  );
}

// `label` says in a sentence what it shows, for whoever can't see it.
export function chart(options) {
  const frame = html("div"), keys = new Map(options.series.filter(({ name }) => name).map(({ name, kind }) => [name, kind]));
  frame.style.height = `${options.height}px`;
  const observer = new ResizeObserver(([{ contentRect }]) =>
    frame.isConnected ? contentRect.width && frame.replaceChildren(draw(options, contentRect.width)) : observer.disconnect(),
  );
  observer.observe(frame);
  const legend = [...keys].map(([name, kind]) => html("span", { class: `key ${kind}` }, name));
  return html("div", { class: "plot" }, html("div", { class: "row" }, options.title, legend), frame);
}

// The range of an axis, which one or two wild values don't decide. The latest values always fit.
export function rangeOf(series) {
  const known = (points) => points.map(([, value]) => value).filter((value) => value > 0);
  const sorted = series.flatMap(({ points }) => known(points)).sort((a, b) => a - b);
  const latest = series.flatMap(({ points }) => known(points.slice(-3)));
  return { least: sorted[Math.floor(0.02 * sorted.length)], top: 1.05 * Math.max(sorted.at(-3) ?? 0, ...latest) };
}
