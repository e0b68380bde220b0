// The page of one service.

import { acceptForm } from "./accept.js";
import { chart, topOf } from "./chart.js";
import { diagram } from "./diagram.js";
import { amount, api, badges, clock, day, duration, html, percent, soft, times } from "./dom.js";
import { whatIf } from "./whatif.js";

const MOST_TILES = 24, MOST_EVENTS = 10, MOST_SUSPECTS = 5;

const title = (text, hint) => html("h2", {}, text, hint && html("small", {}, hint));
const tile = (tone, name, figure, body) => html("div", { class: `tile ${tone}` }, html("div", { class: "row apart" }, html("strong", {}, name), figure), body);
const tiles = (items) => html("div", { class: "tiles" }, items.slice(0, MOST_TILES));

function room({ headroom_low: low, headroom_high: high, highest_load: highest }) {
  const seen = highest === null ? "" : ` The highest load seen is ${times(highest)} the present one.`;
  return `Headroom is between ${times(low)} and ${times(high)}, at 95%.${seen}`;
}

function canary([processor, { version, baseline, comparison: { verdict, cost } }]) {
  const figure = cost ? ` A request costs ${cost.ratio.toFixed(2)}× the CPU (${cost.low.toFixed(2)} to ${cost.high.toFixed(2)} at 95%).` : "";
  return html("p", { class: `canary ${verdict === "dearer" ? "problem" : "soft"}` }, `Version ${version} of ${processor} against ${baseline}: ${verdict}.${figure}`);
}

function releaseMarks(log, history) {
  const shown = log.filter(({ kind, time }) => kind === "release" && time >= history[0]?.time);
  return shown.map(({ time }, i) => ({ at: time, kind: "release", label: i === 0 && "release" }));
}

function lead(service) {
  const { report, warm_up: warmUp } = service;
  const facts = report && [`last window ${clock(report.time, true)}`, service.mpard !== null && `model error ${percent(service.mpard)}`];
  if (service.status === "warming_up") facts.push(`${warmUp.windows} of ${warmUp.needed} windows with traffic`);
  const dropped = Object.entries(report?.rejected ?? {}).map(([address, cause]) => [address, `the last reading was dropped (${cause})`]);
  return [
    html("div", { class: "row" }, html("strong", {}, service.name), badges(service), facts && soft(facts.filter(Boolean).join(" · "))),
    html("h1", {}, service.headline),
    service.headroom_low !== null && html("p", { class: "soft", id: "room" }, room(service)),
    service.suspects.filter(({ subject }) => !service.drift.includes(subject)).slice(0, MOST_SUSPECTS).map(({ subject, evidence }) => html("p", { class: "soft suspect" }, `${subject}: ${evidence}`)),
    Object.values(report?.drift_evidence ?? {}).map((sentence) => html("p", { class: "soft evidence" }, sentence)),
    Object.entries(service.canaries).map(canary),
    service.reason && html("p", { class: "problem", id: "reason" }, service.reason),
    [...Object.entries(service.signal_errors), ...service.findings.map(({ signal, message }) => [signal, message]), ...dropped].map(([address, message]) => html("p", { class: "problem" }, `${address}: ${message}`)),
  ];
}

function timeLabel(history) {
  const span = history.at(-1)?.time - history[0]?.time;
  return (time) => (span > 86400 ? day(time) : clock(time, span < 300));
}

function parameters({ report }, history, marks) {
  const rank = ([address, { identifiable }]) => (report.drift.includes(address) ? 0 : identifiable ? 1 : 2);
  const each = Object.entries(report.parameters).sort((a, b) => rank(a) - rank(b)).map(([address, now]) => {
    const points = history.filter((point) => point.parameters[address]).map((point) => [point.time, ...point.parameters[address]]);
    const drifting = report.drift.includes(address), change = report.drift_ratios[address] - 1;
    const detectable = report.drift_detectable[address];
    const remark = drifting ? `${change > 0 ? "+" : "−"}${percent(Math.abs(change))}` : now.identifiable ? `±${percent(now.relative_error)}` : "not determined";
    return tile(
      drifting ? "drift" : "",
      address,
      html("span", {}, amount(address, now.value), " ", drifting ? html("span", { class: "badge" }, remark) : soft(remark)),
      [chart({
        height: 104,
        top: topOf(points.map(([, value, , high]) => Math.min(high, 2 * value))),
        xLabel: timeLabel(history),
        yLabel: (value) => amount(address, value).replace(" cores", ""),
        marks,
        line: points,
        band: points.map(([time, , low, high]) => [time, low, high]),
        baseline: points.map(([time, , , , baseline]) => [time, baseline]),
      }), detectable && !drifting && soft(detectable < 10 ? `A rise of ${percent(detectable - 1)} would be found.` : "Only a far larger value would be found.")],
    );
  });
  return [title("Parameters", "estimate, 95% interval and dashed baseline"), tiles(each)];
}

function latencies({ model }, history, releases) {
  const marks = [...releases, ...history.filter((point) => point.recalibrated).map((point) => ({ at: point.time, kind: "mark" }))];
  const measured = [...new Set(history.flatMap((point) => Object.keys(point.signals)))].filter((address) => /\.(latency|p\d+)$/.test(address));
  const front = measured.filter((address) => ["rate", "users"].some((load) => address.replace(/\w+$/, load) in model.values));
  const each = (front.length ? front : measured).map((address) => {
    const points = history.filter((point) => point.signals[address]).map((point) => [point.time, ...point.signals[address]]);
    const line = points.map(([time, , predicted]) => [time, predicted]), top = topOf(points.map(([, value]) => value));
    return tile("", address.replace(/\.latency$/, ""), duration(points.at(-1)[1]), chart({ height: 140, top, xLabel: timeLabel(history), yLabel: duration, line, dots: points, marks }));
  });
  return [title("Latency", "dots measured, line predicted, amber recalibrations"), each.length ? tiles(each) : soft("No latency is measured.")];
}

function curves({ objectives, headroom, highest_load: highest, report }, { load, latency, percentiles }) {
  const marks = [{ at: 1, kind: "now", label: "now" }, ...(headroom ? [{ at: headroom, kind: "limit", label: Math.abs(headroom - 1) > 0.12 * load.at(-1) && "limit" }] : [])];
  if (highest > 1.1 && highest < load.at(-1)) marks.push({ at: highest, kind: "seen" });
  const means = Object.entries(latency).map(([entry, values]) => [`${entry}.latency`, values]);
  const each = [...Object.entries(percentiles).filter(([address]) => objectives[address]), ...means].map(([address, values]) => {
    const limit = objectives[address], top = limit ? 1.4 * limit : 5 * values[0];
    const line = load.map((factor, i) => [factor, values[i] !== null && values[i] <= top ? values[i] : null]);
    const remark = limit && soft(`objective ${duration(limit)}`, report.model_only.includes(address) && " · by the model alone");
    return tile("", address.replace(/\.latency$/, ""), remark, chart({ height: 140, top, xLabel: (factor) => `${factor.toFixed(1)}×`, yLabel: duration, line, limit, marks }));
  });
  return [title("Latency against load", "as a multiple of the load now; dotted, the highest seen"), tiles(each)];
}

function events(list) {
  const rows = list.slice(0, MOST_EVENTS).map((event) => [
    html("time", { class: "soft" }, `${day(event.time)} ${clock(event.time)}`),
    html("p", { class: event.kind === "drift" ? "drift" : "" }, event.message.replace(/([\d-]{10}) ([\d:]{8}Z)/g, (_, date, time) => clock(Date.parse(`${date}T${time}`) / 1000))),
  ]);
  return [title("Recent events"), rows.length ? html("div", { class: "events" }, rows) : soft("None yet.")];
}

// Returns the page's element, and a function that brings it up to date.
export function servicePage(name, zone) {
  const path = `services/${encodeURIComponent(name)}`;
  const card = (id, more = "") => html("section", { id, class: `card ${more}` });
  const parts = {
    lead: html("section", { id: "lead" }),
    model: card("model", "perishable"),
    parameters: card("parameters"),
    latency: card("latency"),
    curve: card("curve", "perishable"),
    form: card("what-if"),
    events: card("events"),
  };
  const pair = (...cards) => html("div", { class: "pair" }, cards);
  const details = html("div", { class: "stack", hidden: "" }, parts.model, parts.parameters, pair(parts.latency, parts.curve), pair(parts.form, parts.events));
  const accept = acceptForm(path, refresh);
  const element = html("div", { class: "stack" }, parts.lead, accept.element, details);
  const show = (part, content) => part.replaceChildren(...content.flat().filter(Boolean));
  let service, drawn;

  async function refresh() {
    service = await api(path, { tz: zone });
    show(parts.lead, lead(service));
    accept.update(service);
    element.classList.toggle("stale", service.status === "stale");
    const version = JSON.stringify([service.time, service.drift, service.status]);
    if (!service.report || version === drawn) return;
    const [{ history }, curve, log] = await Promise.all(["history", "curve", "events"].map((part) => api(`${path}/${part}`)));
    show(parts.model, [title("Model", "by the tracked parameters, under the latest load"), diagram(service)]);
    const releases = releaseMarks(log.events, history);
    show(parts.parameters, parameters(service, history, releases));
    show(parts.latency, latencies(service, history, releases));
    show(parts.curve, curves(service, curve));
    show(parts.events, events(log.events));
    if (!drawn) show(parts.form, [title("What if"), whatIf(path, () => service)]);
    details.hidden = false;
    drawn = version;
  }
  return { element, refresh };
}
