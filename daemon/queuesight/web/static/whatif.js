// The what-if form. It is built once for a service, so that refreshes leave what is being typed alone.

import { api, html, problem, show, soft, table } from "./dom.js";
import { amount, clock, isDuration, plain, resource, times } from "./words.js";

// Half the world writes 1,5 for 1.5. But 1,500 may be either.
function number(field, text) {
  const written = text.trim().replace(/^(\d*),(\d{1,2})(?!\d)/, "$1.$2");
  if (written.includes(",")) throw new Error(`${field}: is “${text}” ${text.replace(",", ".")}, or ${text.replaceAll(",", "")}? Write it without a comma.`);
  if (!/^(\d|\.\d)/.test(written)) throw new Error(`${field}: write a number, not “${text}”.`);
  return written;
}

function valueOf(address, text) {
  const value = number(plain(address), text).replaceAll(" ", "");
  if (isDuration(address) && Number(value) > 0) throw new Error(`${plain(address)}: is that ${value} ms, or ${value} s? Add the unit.`);
  return value;
}

function verdict(answer, objectives) {
  if (!answer.stable) return `It would be overloaded: ${resource(answer.bottleneck ?? answer.saturated[0])} can't keep up.`;
  const broken = answer.breached.map((address) => `${plain(address)} would be ${amount(address, answer.predicted[address])}, over its objective of ${amount(address, objectives[address])}`);
  if (broken.length) return `An objective would break. ${broken.join("; ")}.`;
  if (answer.headroom === null) return "No traffic would reach a limit.";
  return `It would hold, with room for ${times(answer.headroom)} that traffic; ${resource(answer.bottleneck)} gives first.`;
}

function outcome(question, answer, { objectives, report }) {
  const asked = html("p", { class: "soft" }, `With ${question.join(", and ")}${answer.time ? `, from the service as it was at ${clock(answer.time)}` : ""}:`);
  if (answer.unreliable) return [asked, problem(`The model doesn't explain the data, so it can't say: ${answer.unreliable}`)];
  const replicas = answer.replicas && Object.entries(answer.replicas).map(([name, count]) => `${name} ${count}`).join(", ");
  const before = report.horizons["0s"]?.stable ? report.horizons["0s"].predicted : {};
  const isShown = (address) => address.endsWith(".utilization") || (answer.stable && (address.endsWith(".latency") || address in objectives));
  const row = (address) => [
    [plain(address), answer.model_only.includes(address) && soft(" by the model alone")],
    address in before ? amount(address, before[address]) : "–",
    html("span", { class: answer.breached.includes(address) ? "over" : "" }, amount(address, answer.predicted[address])),
  ];
  return [
    asked,
    answer.stale && problem("No data has come since then, so this may be out of date."),
    answer.warming_up && problem("The model is still warming up, so this is rough."),
    html("p", {}, html("strong", {}, verdict(answer, objectives))),
    html("p", { class: "soft" }, replicas ? `The fewest replicas that would do: ${replicas}.` : "No number of replicas would meet the objectives."),
    table(["by the model", "now", "then"], Object.keys(answer.predicted).filter(isShown).map(row)),
  ];
}

const field = (text, input) => html("label", {}, text, input);

function changeRow(latest) {
  const options = Object.keys(latest().model.values).map((name) => html("option", { value: name }, plain(name)));
  const address = html("select", { name: "address" }, html("option", { value: "" }, "nothing else"), options);
  const value = html("input", { name: "value", disabled: "" });
  address.addEventListener("change", () => {
    const present = latest().model.values[address.value];
    value.disabled = !address.value;
    value.value = present == null ? "" : amount(address.value, present).replace(/,| cores/g, "");
  });
  return html("div", { class: "fields" }, field("and change", address), field("to", value));
}

// `latest()` gives the service as last fetched.
export function whatIf(path, latest) {
  const load = html("input", { name: "load", inputmode: "decimal", value: 1.5 }), rows = html("div", { class: "changes" }, changeRow(latest));
  const more = html("button", { type: "button", class: "quiet" }, "Add a change");
  const form = html("form", {}, field("Times this traffic", load), rows, html("div", { class: "fields" }, html("button", { type: "submit" }, "Predict"), more));
  const result = html("div", { "aria-live": "polite" });

  async function predict() {
    const factor = number("Times this traffic", load.value), chosen = [...rows.children].map((row) => [row.querySelector("select").value, row.querySelector("input").value]);
    const changes = chosen.filter(([address]) => address).map(([address, text]) => [address, valueOf(address, text)]);
    const answer = await api(`${path}/what-if`, [["load", factor], ...changes.map((change) => ["set", change.join("=")])]);
    return outcome([`${factor}× the traffic`, ...changes.map(([address, value]) => `${plain(address)} at ${value}`)], answer, latest());
  }

  more.addEventListener("click", () => rows.appendChild(changeRow(latest)).querySelector("select").focus());
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    show(result, await predict().catch((error) => problem(error.message)));
  });
  return [form, result];
}
