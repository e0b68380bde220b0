// The change in latency, by cause.

import { html, table } from "./dom.js";
import { duration, parts, percent, signed } from "./words.js";

const SLIGHT = 0.02; // of the largest part

// The causes that are worth a row, the largest first.
function notable({ mean, causes }) {
  const largest = Math.max(...Object.values(mean?.parts ?? {}).map(Math.abs));
  return Object.keys(causes).filter((subject) => mean && Math.abs(mean.parts[subject]) > SLIGHT * largest);
}

export function shares(explanation) {
  const { mean, causes, summary } = explanation;
  if (!mean) return html("p", {}, summary);
  const rows = notable(explanation).map((subject) => [causes[subject].words, mean.parts[subject], subject === "traffic" ? "traffic" : "cause"]);
  rows.push(["unexplained", mean.unexplained, "rest"]);
  const largest = Math.max(...rows.map(([, seconds]) => Math.abs(seconds)), 1e-9);

  function row([words, seconds, kind]) {
    const bar = html("div", { class: seconds < 0 ? "gain" : kind });
    bar.style.width = percent(Math.abs(seconds) / largest);
    return html("div", { class: "share" }, html("div", { class: "row apart" }, html("span", {}, words), html("strong", {}, signed(seconds))), html("div", { class: "meter" }, bar));
  }
  return [html("p", {}, "The mean request went from ", html("strong", {}, duration(mean.before)), " to ", html("strong", {}, duration(mean.after)), "."), rows.map(row)];
}

export function byRoute(explanation) {
  const subjects = notable(explanation), name = (subject) => `from ${subject === "traffic" ? subject : parts(subject)[0]}`;
  const row = ([address, split]) => [parts(address)[0], duration(split.before), duration(split.after), ...subjects.map((subject) => signed(split.parts[subject])), signed(split.unexplained)];
  const rows = Object.entries(explanation.latencies).map(row);
  return rows.length > 0 && table(["route", "usually", "now", ...subjects.map(name), "unexplained"], rows);
}
