// The what-if form. It is built once for a service, so that refreshes leave what is being typed alone.

import { amount, api, duration, html, percent, soft, times } from "./dom.js";

function outcome(answer, { objectives, report }) {
  if (answer.unreliable) return [html("p", { class: "problem" }, `The model doesn't explain the data, so it can't say: ${answer.unreliable}`)];
  const interval = answer.headroom_low === null ? "" : ` (${times(answer.headroom_low)} to ${times(answer.headroom_high)})`;
  const room = answer.headroom === null ? "No load would reach a limit." : `Headroom ${times(answer.headroom)}${interval}; ${answer.bottleneck} gives first.`;
  const replicas = answer.replicas && Object.entries(answer.replicas).map(([name, count]) => `${name} ${count}`).join(", ");
  const before = report?.horizons["0s"]?.predicted ?? {};
  const shown = Object.entries(answer.predicted).filter(([address]) => address.endsWith(".utilization") || (answer.stable && /\.(latency|p\d+)$/.test(address) && (address in before || address.endsWith(".latency"))));
  const word = (address, value) => (value === undefined ? "–" : address.endsWith(".utilization") ? percent(value) : duration(value));
  return [
    html("p", {}, html("strong", {}, answer.stable ? room : `Overloaded: ${answer.bottleneck} can't keep up.`)),
    html("p", { class: "soft" }, replicas ? `Fewest replicas that would do: ${replicas}.` : "No number of replicas would meet the objectives."),
    html(
      "table",
      {},
      html("tr", {}, ["", "now", "then", ""].map((text) => html("th", {}, text))),
      shown.map(([address, value]) =>
        html(
          "tr",
          {},
          [[address, answer.model_only.includes(address) && soft(" by the model alone")], soft(word(address, before[address])), word(address, value)].map((cell) => html("td", {}, cell)),
          html("td", {}, value > objectives[address] && html("span", { class: "badge hot" }, "over objective")),
        ),
      ),
    ),
  ];
}

// `latest()` gives the service as last fetched.
export function whatIf(path, latest) {
  const values = latest().model.values;
  const load = html("input", { name: "load", type: "number", min: 0, step: "any", value: 1.5, required: "" });
  const address = html("select", { name: "address" }, html("option", { value: "" }, "nothing else"), Object.keys(values).map((name) => html("option", { value: name }, name)));
  const value = html("input", { name: "value", disabled: "" });
  const result = html("div", { "aria-live": "polite" }, soft("Try more load, or other cores, replicas, threads or demands, on the model as it is now."));
  const field = (text, input) => html("label", {}, text, input);
  const form = html("form", {}, field("Load ×", load), field("and change", address), field("to", value), html("button", {}, "Predict"));

  address.addEventListener("change", () => {
    const present = latest().model.values[address.value];
    value.disabled = !address.value;
    value.value = present == null ? "" : amount(address.value, present).replace(/,| cores/g, "");
  });
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    const parameters = [["load", load.value], ...(address.value ? [["set", `${address.value}=${value.value}`]] : [])];
    try {
      result.replaceChildren(...outcome(await api(`${path}/what-if`, parameters), latest()));
    } catch (error) {
      result.replaceChildren(html("p", { class: "problem" }, error.message));
    }
  });
  return html("div", {}, form, result);
}
