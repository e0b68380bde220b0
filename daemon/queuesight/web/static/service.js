// The page of one service, in the order of the questions: what is wrong, why, what to do, and how we know.

import { acceptForm } from "./accept.js";
import { detailsOf } from "./details.js";
import { callGraph, needed, tiers } from "./diagram.js";
import { api, badge, html, problem, scroller, show, soft } from "./dom.js";
import { byRoute, shares } from "./shares.js";
import { curves, lately, timeline } from "./timeline.js";
import { whatIf } from "./whatif.js";
import { capital, clock, day, duration, local, parts, plain, zone } from "./words.js";

const MOST_EVENTS = 8, MOST_REMEDIES = 3;
const LOOK_FOR = {
  demand: "Look for a release, or a lost index or cache.",
  cost: "Look for a release, a cold start, or a busy host.",
  delay: "Look for a lock, a slow disk, or a slow dependency that it calls.",
  errors: "Look for a release, or a dependency that is down; its log will have the errors.",
  latency: "Look for a release, a lock, or a slow dependency.",
  calls: "Look for a query in a loop, retries, or a cache that misses.",
  background: "Look for a batch job, or garbage collection.",
};

const title = (text, hint) => html("h2", {}, text, hint && html("small", {}, hint));

const isHurting = ({ condition }) => ["slow", "overloaded", "failing"].includes(condition);

// Only a change that is news is explained and mended; a healthy service always differs a little from its usual.
// And one that fails is not to be praised for being quick about it.
const hasNews = ({ explanation, suspects, condition }) =>
  explanation && (condition === "failing" ? explanation.mean?.after > 1.2 * explanation.mean?.before : suspects.length > 0 || condition !== "healthy");

function canary([processor, { version, baseline, comparison: { verdict, cost } }]) {
  const figure = cost ? ` A request costs ${cost.ratio.toFixed(2)}× the CPU (${cost.low.toFixed(2)} to ${cost.high.toFixed(2)} at 95%).` : "";
  return html("p", { class: `canary ${verdict === "dearer" ? "problem" : "soft"}` }, `Version ${version} of ${processor} against ${baseline}: ${verdict}.${figure}`);
}

function advice(service) {
  const { concern, explanation } = service, hurting = isHurting(service);
  if (concern === "failing") return ["What to do", html("p", {}, LOOK_FOR.errors)];
  const isCalledFor = ({ subject }) => hurting || concern === "tight" || (concern === "dearer" && subject in explanation.causes);
  const remedies = explanation?.remedies.filter(isCalledFor) ?? [];
  const remedy = ({ subject, action, seconds, latency }) =>
    html("li", {}, html("strong", {}, capital(action)), `${seconds === null ? "" : ` saves ${duration(seconds)}, and`} takes the mean request to about ${duration(latency)}. `, soft(LOOK_FOR[parts(subject)[1]]));
  if (remedies.length) return [hurting ? "What to do" : "What would help", html("ol", {}, remedies.slice(0, MOST_REMEDIES).map(remedy))];
  const otherwise = {
    idle: "If there should be traffic, look at what lies in front of this service, and at its rate signal.",
    stale: "See that the service is running and that its metrics arrive. `queuesight check` tests each signal.",
  }[concern] ?? (hurting && "No single change in the model mends this. Look at what lies outside it, such as a dependency or the network.");
  return otherwise && ["What to do", html("p", {}, otherwise)];
}

function lead(service) {
  const { report, warm_up: warmUp, sentences: [first, ...rest] } = service, [heading, remedies] = advice(service) || [];
  const mean = service.explanation?.mean, hurting = isHurting(service);
  const facts = report && [`as of ${clock(report.time)}`, report.warming_up && `${warmUp.windows} of ${warmUp.needed} windows with traffic`];
  const dropped = Object.entries(report?.rejected ?? {}).map(([address, cause]) => [address, `the last reading was dropped (${cause})`]);
  const faults = [...Object.entries(service.signal_errors), ...service.findings.map(({ signal, message }) => [signal, message]), ...dropped];
  return [
    html("div", { class: "row" }, html("strong", {}, service.name), badge(service.concern), facts && soft(facts.filter(Boolean).join(" · "))),
    html("h1", {}, first),
    html("p", { id: "rest" }, [hurting && mean?.after > 1.2 * mean?.before && `The mean request takes ${duration(mean.after)}, where ${duration(mean.before)} is usual.`, ...rest].filter(Boolean).join(" ")),
    heading && html("div", { id: "advice" }, html("h2", {}, heading), remedies),
    Object.entries(service.canaries).map(canary),
    service.reason && html("p", { class: "problem", id: "reason" }, service.reason),
    faults.map(([address, message]) => problem(`${address}: ${message}`)),
  ];
}

// An event's own figures are those of its moment. They are in the folded details, so that only the present ones show here.
function eventInWords({ kind, subject, before, after, message }) {
  const words = {
    drift: () => `Alert began · ${plain(subject)} ${after > before ? "rose" : "fell"}`,
    drift_cleared: () => `Alert ended · ${plain(subject)}`,
    drift_accepted: () => `Accepted as normal · ${plain(subject)}`,
  };
  return words[kind]?.() ?? (["release", "baseline", "unreliable", "trusted"].includes(kind) && capital(local(message)));
}

function events(log) {
  const rows = log.filter(eventInWords).slice(0, MOST_EVENTS);
  const row = (event) => [html("time", { class: "soft" }, `${day(event.time)} ${clock(event.time)}`), html("p", {}, eventInWords(event))];
  return rows.length ? html("div", { class: "events" }, rows.map(row)) : soft("None yet.");
}

// Returns the page's element, and a function that brings it up to date.
export function servicePage(name) {
  const path = `services/${encodeURIComponent(name)}`;
  const slots = Object.fromEntries(["shares", "notes", "timeline", "tiers", "curves", "form", "events", "details"].map((slot) => [slot, html("div")]));
  const routes = scroller("The change in each route"), graph = scroller("The call graph");
  const card = (id, ...content) => html("section", { id, class: "card" }, content);
  const pair = (...cards) => html("div", { class: "pair" }, cards);
  const whole = html("input", { type: "checkbox" }), top = html("div"), accept = acceptForm(path, refresh), head = card("lead", top);
  const why = card("shares", title("Why latency changed", "against its baseline under the usual traffic"), pair(slots.shares, routes), slots.notes);
  const rest = html(
    "div",
    { class: "stack", hidden: "" },
    why,
    card("timeline", html("div", { class: "row apart" }, title("Latency, traffic and cost", `times are in ${zone}`), html("label", {}, whole, "All history")), slots.timeline),
    card("model", title("Where requests go"), pair(graph, slots.tiers)),
    pair(card("curves", title("How much room is left", "latency at a multiple of this traffic"), slots.curves), card("what-if", title("What if"), slots.form)),
    card("events", title("Alerts and releases"), slots.events, accept.element),
    html("details", { id: "details", class: "card" }, html("summary", {}, "Estimates, intervals and model error"), slots.details),
  );
  const element = html("div", { class: "stack" }, head, rest);
  let service, drawn;

  async function refresh() {
    service = await api(path, { tz: zone });
    head.className = `card ${service.concern}`;
    show(top, lead(service));
    accept.update(service);
    const version = JSON.stringify([service.time, service.drift, service.concern, whole.checked]);
    if (!service.report || version === drawn) return service;
    why.hidden = !hasNews(service);
    show(slots.shares, hasNews(service) && shares(service.explanation));
    show(routes, hasNews(service) && byRoute(service.explanation));
    show(slots.notes, service.explanation?.notes.map((note) => html("p", { class: "soft" }, `Note: ${note}.`)));
    show(graph, callGraph(service));
    show(slots.tiers, [tiers(service), needed(service)]);
    const [{ history }, curve, log] = await Promise.all(["history", "curve", "events"].map((part) => api(`${path}/${part}`)));
    show(slots.timeline, timeline(service, whole.checked ? history : lately(service, history), log.events));
    show(slots.curves, curves(service, curve));
    show(slots.events, events(log.events));
    show(slots.details, detailsOf(service, history, log.events));
    if (!drawn) show(slots.form, whatIf(path, () => service));
    rest.hidden = false;
    drawn = version;
    return service;
  }
  whole.addEventListener("change", () => refresh().catch(() => {})); // the next tick reports any trouble
  return { element, refresh };
}
