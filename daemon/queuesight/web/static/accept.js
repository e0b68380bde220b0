// "This is the new normal": a button while something drifts.

import { api, html, soft } from "./dom.js";

const CONFLICT = 409;

// Returns the element, and a function that takes the service's latest state.
export function acceptForm(path, accepted) {
  const token = html("input", { type: "password", name: "token", autocomplete: "off" });
  const field = html("label", { hidden: "" }, "API token ", token), outcome = html("p", { role: "status" });
  const button = html("button", { type: "submit", class: "quiet" }, "This is the new normal");
  const hint = soft("If the change is intended, this makes it the baseline and clears the alert.");
  const element = html("form", { id: "accept", hidden: "" }, html("div", { class: "fields" }, field, button, hint), outcome);
  let service, warned = false;

  element.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (service.accept_refusal) return (outcome.textContent = `It is off: ${service.accept_refusal}.`);
    if (!token.value) {
      field.hidden = false;
      outcome.textContent = `Enter the token, and press again. ${service.token_hint ?? "It is the one that `api` in the configuration names."}`;
      return token.focus();
    }
    try {
      await api(`${path}/accept`, warned ? { force: true } : {}, { method: "POST", headers: { Authorization: `Bearer ${token.value}` } });
      outcome.textContent = "";
      await accepted();
    } catch (error) {
      warned = error.status === CONFLICT;
      const warning = "The service is overloaded, so this is no normal state, and the alert would clear with nothing mended. Press again to accept it anyway.";
      outcome.textContent = warned ? warning : `Not accepted: ${error.message}.`;
    }
  });

  function update(latest) {
    service = latest;
    element.hidden = !service.drift.length;
    if (element.hidden) [warned, outcome.textContent] = [false, ""];
  }
  return { element, update };
}
