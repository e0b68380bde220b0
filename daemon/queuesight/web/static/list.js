// The list of services. It is built once, and its rows are kept, so that focus, filter and place survive.

import { api, badge, html, show } from "./dom.js";
import { plural, zone } from "./words.js";

const MOST_ROWS = 200;

export function listPage() {
  const filter = html("input", { type: "search", placeholder: "Filter by name", "aria-label": "Filter by name" });
  const heading = html("h1", {}, "Services"), list = html("div", { class: "card services" }), more = html("p", { class: "soft" });
  const element = html("div", { class: "stack" }, html("div", { class: "row apart" }, heading, filter), list, more);
  let services = [], rows = new Map(), place = {};

  function rowOf({ name, concern, headline }) {
    const row = rows.get(name) ?? html("a", { href: `#${encodeURIComponent(name)}` });
    if (row.dataset.says !== (row.dataset.says = concern + headline))
      show(row, html("strong", {}, name), html("span", {}, badge(concern)), html("span", { class: "headline" }, headline));
    return row;
  }

  function draw() {
    const matching = services.filter(({ name }) => name.toLowerCase().includes(filter.value.trim().toLowerCase()));
    rows = new Map(matching.slice(0, MOST_ROWS).map((service) => [service.name, rowOf(service)]));
    const focused = document.activeElement, wanted = [...rows.values()];
    if (wanted.length !== list.children.length || wanted.some((row, i) => row !== list.children[i])) {
      show(list, wanted);
      if (list.contains(focused)) focused.focus({ preventScroll: true });
    }
    const hidden = matching.length - rows.size;
    more.textContent = hidden ? `And ${hidden} more; use the filter.` : rows.size ? "" : "There is no service to show.";
  }

  async function refresh() {
    const overview = await api("services", { tz: zone }), rank = ({ concern }) => overview.concerns.indexOf(concern);
    // Not by headroom, which changes with every window: a row moves only when its service's concern does.
    services = overview.services.sort((a, b) => rank(a) - rank(b) || a.name.localeCompare(b.name));
    const counts = overview.concerns.map((concern) => [services.filter((service) => service.concern === concern).length, concern]);
    const summary = counts.filter(([count]) => count).map(([count, concern]) => `${count} ${concern.replace("_", " ")}`);
    heading.textContent = overview.ready ? `${plural(services.length, "service")}${summary.length ? ":" : ""} ${summary.join(", ")}` : "Starting";
    draw();
    return overview;
  }

  function leave(name) {
    place = { name, top: scrollY };
  }

  function enter() {
    rows.get(place.name)?.focus({ preventScroll: true });
    scrollTo(0, place.top ?? 0);
  }

  filter.addEventListener("input", draw);
  return { element, refresh, leave, enter };
}
