// Routing, refreshing, and the list of services.

import { api, badges, html, soft, times } from "./dom.js";
import { servicePage } from "./service.js";

const REFRESH = 2000, MOST_ROWS = 200;
const zone = Intl.DateTimeFormat().resolvedOptions().timeZone;
const trouble = document.querySelector("#trouble");

function listPage() {
  const filter = html("input", { type: "search", placeholder: "Filter by name", "aria-label": "Filter by name" });
  const heading = html("h1"), list = html("div", { class: "card services" }), more = html("p", { class: "soft" });
  const element = html("div", { class: "stack" }, html("div", { class: "row apart" }, heading, filter), list, more);
  let services = [], drawn;

  function draw() {
    const matching = services.filter(({ name }) => name.includes(filter.value)), shown = matching.slice(0, MOST_ROWS);
    more.textContent = matching.length > MOST_ROWS ? `And ${matching.length - MOST_ROWS} more; use the filter.` : matching.length ? "" : "There is no service to show.";
    if (drawn === (drawn = JSON.stringify(shown))) return;
    const row = ({ name, status, condition, headline, headroom }) =>
      html("a", { href: `#${encodeURIComponent(name)}` }, html("strong", {}, name), html("span", {}, badges({ status, condition })), html("span", { class: "headline" }, headline), html("span", {}, times(headroom), headroom !== null && soft(" room")));
    list.replaceChildren(...shown.map(row));
  }

  async function refresh() {
    const overview = await api("services", { tz: zone });
    services = overview.services;
    const count = (status) => services.filter((service) => service.status === status).length;
    const hurt = services.filter(({ condition }) => ["slow", "overloaded"].includes(condition)).length;
    const counts = [hurt && `${hurt} hurting`, `${count("drift") || "none"} drifting`, ...["unreliable", "stale"].map((status) => count(status) && `${count(status)} ${status}`)].filter(Boolean);
    heading.textContent = overview.ready ? `${services.length} ${services.length === 1 ? "service" : "services"}, ${counts.join(", ")}` : "Starting";
    draw();
    const down = Object.entries(overview.sources).filter(([, source]) => source.error).map(([name, source]) => `Source ${name} is down: ${source.error}`);
    return [...down, ...(overview.state_healthy ? [] : ["State can't be saved; a restart would lose what has been learned."])];
  }
  filter.addEventListener("input", draw);
  return { element, refresh };
}

let page, timer;

async function tick() {
  const mine = page;
  let problems;
  try {
    problems = (await mine.refresh()) ?? [];
  } catch (error) {
    problems = [error.answered ? error.message : "The daemon doesn't answer. What is shown may be out of date."];
  }
  if (mine !== page) return;
  trouble.replaceChildren(...problems.map((text) => html("p", {}, text)));
  trouble.hidden = !problems.length;
  timer = setTimeout(tick, REFRESH);
}

function route() {
  const name = new URLSearchParams(`name=${location.hash.slice(1)}`).get("name");
  page = name ? servicePage(name, zone) : listPage();
  document.title = name ? `${name} · Queuesight` : "Queuesight";
  document.querySelector("main").replaceChildren(page.element);
  clearTimeout(timer);
  tick();
}

addEventListener("hashchange", route);
route();
