// For whoever wants to check the answer: estimates, intervals, model error, and the whole log.

import { chart, rangeOf } from "./chart.js";
import { html, soft } from "./dom.js";
import { axisOf } from "./timeline.js";
import { amount, clock, day, local, percent, plain, times } from "./words.js";

const MOST_TILES = 24, MOST_EVENTS = 20;

function tile(address, { report }, history) {
  const { value, relative_error: error } = report.parameters[address], detectable = report.drift_detectable[address];
  const rows = history.filter((point) => point.parameters[address]).map((point) => [point.time, ...point.parameters[address]]);
  const series = [{ kind: "baseline", points: rows.map(([time, , , , baseline]) => [time, baseline]) }, { kind: "c0", points: rows }];
  const figure = `${amount(address, value)} ±${percent(error)}`;
  return html(
    "div",
    {},
    chart({
      ...axisOf(history),
      title: [html("strong", {}, plain(address)), soft(figure)],
      label: `${plain(address)} over time; it is ${figure}`,
      height: 104,
      top: 1.1 * rangeOf(series).top,
      yLabel: (tick) => amount(address, tick).replace(" cores", ""),
      series,
      band: rows.map(([time, , low, high]) => [time, low, high]),
    }),
    detectable < 10 && soft(`A rise of ${percent(detectable - 1)} would be found.`),
  );
}

export function detailsOf(service, history, log) {
  const { report, mpard, headroom_low: low, headroom_high: high } = service, addresses = Object.keys(report.parameters);
  const known = addresses.filter((address) => report.parameters[address].identifiable), open = addresses.filter((address) => !known.includes(address));
  known.sort((a, b) => report.drift.includes(b) - report.drift.includes(a));
  const event = ({ time, message }) => [html("time", { class: "soft" }, `${day(time)} ${clock(time)}`), html("p", {}, local(message))];
  return [
    low !== null && html("p", { id: "room" }, `Headroom is between ${times(low)} and ${times(high)}, at 95%.`),
    mpard !== null && html("p", {}, `In the last window, the model's prediction of latency was off by ${percent(mpard)} at most.`),
    service.suspects.map(({ subject, evidence }) => html("p", {}, `${subject}: ${evidence}.`)),
    known.length > 0 && [html("h3", {}, "Estimates, with a 95% interval and the dashed baseline"), html("div", { class: "tiles" }, known.slice(0, MOST_TILES).map((address) => tile(address, service, history)))],
    open.length > 0 && html("p", { class: "soft", id: "open" }, `The signals don't settle these: ${open.map(plain).join("; ")}. \`queuesight check\` names the signals that would.`),
    log.length > 0 && [html("h3", {}, "Every event, with its figures at the time"), html("div", { class: "events" }, log.slice(0, MOST_EVENTS).map(event))],
  ];
}
