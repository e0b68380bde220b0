// Latency, traffic and cost on one time axis; and latency against load.

import { chart, rangeOf } from "./chart.js";
import { html, soft } from "./dom.js";
import { clock, day, duration, parts, plain, times } from "./words.js";

const COLOURS = 5, MOST_OTHERS = 30, FEWEST_POINTS = 90;

// A route keeps its colour in every chart.
const routesOf = ({ model }) => Object.keys(model.entries).filter((entry) => ["rate", "users"].some((load) => `${entry}.${load}` in model.values));
const colourOf = (routes, entry) => (routes.slice(0, COLOURS).includes(entry) ? `c${routes.indexOf(entry)}` : "other");

export function axisOf(history) {
  const span = [history[0]?.time ?? 0, history.at(-1)?.time ?? 0];
  return { span, xLabel: span[1] - span[0] > 86400 ? day : clock };
}

// Enough to show how things were before whatever is going on now.
export function lately({ report }, history) {
  const onsets = [...report.suspects.map(({ since }) => since), ...Object.values(report.drift_since)];
  const age = report.time - Math.min(report.condition === "healthy" ? report.time : report.condition_since, ...onsets);
  return history.filter(({ time }, i) => i >= history.length - FEWEST_POINTS || time >= report.time - 2 * age);
}

function measured(service, history, quantities) {
  const routes = routesOf(service), seen = new Set(history.flatMap((point) => Object.keys(point.signals)));
  const addressOf = (entry) => quantities.map((quantity) => `${entry}.${quantity}`).find((address) => seen.has(address));
  const entries = routes.some(addressOf) ? routes : Object.keys(service.model.entries);
  return entries.filter(addressOf).slice(0, MOST_OTHERS).map((entry) => {
    const address = addressOf(entry), kind = colourOf(entries, entry), quantity = parts(address)[1];
    const name = kind === "other" ? "others" : /^p\d/.test(quantity) ? `${entry} (${quantity})` : entry;
    return { address, name, kind, points: history.map((point) => [point.time, point.signals[address]?.[0]]) };
  });
}

// Each cost over its baseline: those that are suspects or alerts now, or were alerts, and in grey the well-known rest.
function costs({ report, model, suspects, drift }, history, log) {
  const past = log.filter(({ kind, time }) => kind === "drift" && time >= history[0]?.time);
  const subjects = [...[...suspects, ...past].map(({ subject }) => subject), ...drift];
  const isBehind = (address, subject) => {
    const [entry, quantity] = parts(address);
    if (subject === `${entry}.latency`) return ["demand", "delay"].includes(quantity);
    return subject === address || (quantity === "demand" && subject === `${model.tasks[model.entries[entry].task].processor}.cost`);
  };
  const addresses = Object.keys(report.parameters);
  const lit = [...new Set(subjects.flatMap((subject) => addresses.filter((address) => isBehind(address, subject))))].slice(0, COLOURS);
  const others = addresses.filter((address) => !lit.includes(address) && address.endsWith(".demand") && report.parameters[address].identifiable);
  const series = (address, name, kind) => {
    const ratio = ([value, , , baseline] = []) => (baseline ? value / baseline : null);
    return { name, kind, points: history.map((point) => [point.time, ratio(point.parameters[address])]) };
  };
  return [
    ...others.slice(0, MOST_OTHERS).map((address) => series(address, lit.length ? "others" : "CPU per request, of each route", "other")),
    ...lit.map((address, i) => series(address, plain(address), i ? `c${COLOURS - i}` : "cause")),
  ];
}

function marksOf({ report, suspects }, log) {
  const label = ({ kind, subject, message }) => (kind === "drift" ? "alert" : `${subject} ${message.match(/version (.*), after/)?.[1] ?? "release"}`);
  const marks = log.filter(({ kind }) => ["release", "drift"].includes(kind)).map((event) => ({ at: event.time, kind: event.kind, label: label(event) }));
  const [first] = suspects; // traffic and lost replicas raise no alert, and would have no mark
  return first && !report.drift.includes(first.subject) ? [...marks, { at: first.since, kind: "drift", label: `${parts(first.subject)[0]}: ${parts(first.subject)[1]}` }] : marks;
}

export function timeline(service, history, log) {
  const shared = { ...axisOf(history), height: 124, marks: marksOf(service, log) };
  const latency = measured(service, history, ["latency", "p50", "p90", "p95", "p99"]);
  const limits = latency.filter(({ address }) => service.objectives[address]).map(({ address, kind }) => [service.objectives[address], kind]);
  const failed = measured(service, history, ["errors"]), perSecond = (rate) => `${Number(rate.toPrecision(3))}/s`;

  function plot(name, hint, series, yLabel, more = {}) {
    const latest = series.filter(({ kind, points }) => kind !== "other" && points.at(-1)?.[1] != null).map(({ name, points }) => `${name} is at ${yLabel(points.at(-1)[1])}`);
    if (!series.some(({ points }) => points.some(([, value]) => value != null))) return html("p", { class: "soft" }, `${name} isn't known yet.`);
    const title = [html("h3", {}, name), soft(hint)], label = [`${name} over time`, ...latest].join("; ");
    return chart({ ...shared, ...rangeOf(series), title, label, series, yLabel, ...more });
  }
  return [
    plot("Latency", limits.length > 0 && "objectives are dashed", latency, duration, { limits }),
    plot("Traffic", "requests a second", measured(service, history, ["rate", "throughput"]), perSecond, { least: 0 }),
    failed.some(({ points }) => points.some(([, rate]) => rate > 0)) && plot("Failures", "requests a second", failed, perSecond, { least: 0 }),
    plot("Cost", "over its baseline", costs(service, history, log), (ratio) => `${Number(ratio.toPrecision(2))}×`, { least: 0 }),
  ];
}

export function curves(service, { load, latency, percentiles }) {
  const { objectives, headroom, highest_load: highest, condition } = service, routes = routesOf(service);
  if (condition === "overloaded" || headroom === 0) return soft("There is none.");
  if (headroom === null) return soft("That isn't known now.");
  const means = Object.entries(latency).map(([entry, values]) => [`${entry}.latency`, values]).filter(([address]) => !Object.keys(percentiles).some((other) => objectives[other] && parts(other)[0] === parts(address)[0]));
  const each = [...Object.entries(percentiles).filter(([address]) => objectives[address]), ...means].slice(0, COLOURS);
  const kindOf = (address) => colourOf(routes, parts(address)[0]);
  const top = Math.max(...each.map(([address, values]) => (objectives[address] ? 1.2 * objectives[address] : 4 * values[0])));
  const series = each.map(([address, values]) => ({ name: plain(address), kind: kindOf(address), points: load.map((factor, i) => [factor, values[i] <= top ? values[i] : null]) }));
  const marks = [{ at: 1, kind: "now", label: "now" }, { at: headroom, kind: "drift", label: "limit" }];
  const limits = each.filter(([address]) => objectives[address]).map(([address]) => [objectives[address], kindOf(address)]);
  const label = `Latency against traffic; the limit is at ${times(headroom)} the present`;
  return [
    chart({ label, height: 190, span: [0, load.at(-1)], top, xLabel: (factor) => `${factor.toFixed(1)}×`, yLabel: duration, series, marks, limits }),
    highest !== null && headroom > highest && html("p", { class: "soft" }, `The model has learned from up to ${times(highest)} this traffic; beyond that, it extrapolates.`),
  ];
}
