// "This is the new normal": a button while something drifts.
import { api, html, soft } from "./dom.js";

// Returns the element, and a function that takes the service's latest state.
export function acceptForm(path, accepted) {
  const token = html("input", { type: "password", name: "token", autocomplete: "off", required: "" });
  const field = html("label", { hidden: "" }, "API token ", token), outcome = html("p", { class: "soft", role: "status" });
  const button = html("button", { type: "submit", class: "quiet" }, "This is the new normal");
  const hint = soft("Makes the present cost the baseline, and clears the alert.");
  const element = html("form", { id: "accept", novalidate: "", hidden: "" }, html("div", { class: "row" }, field, button, hint), outcome);
  let refusal;

  element.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (refusal) return (outcome.textContent = `It is off: ${refusal}.`);
    if (!token.value) {
      field.hidden = false;
      outcome.textContent = "Enter the token that `api` in the configuration names, and press again.";
      return token.focus();
    }
    try {
      await api(`${path}/accept`, [], { method: "POST", headers: { Authorization: `Bearer ${token.value}` } });
      outcome.textContent = "";
      await accepted();
    } catch (error) {
      outcome.textContent = `Not accepted: ${error.message}.`;
    }
  });

  function update(service) {
    refusal = service.accept_refusal;
    element.hidden = !service.drift.length;
  }
  return { element, update };
}
