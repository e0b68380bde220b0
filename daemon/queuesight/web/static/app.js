// Routing, refreshing, and the notice that stays in sight while something is wrong.

import { html, show } from "./dom.js";
import { listPage } from "./list.js";
import { servicePage } from "./service.js";

const REFRESH = 2000;
const trouble = document.querySelector("#trouble"), list = listPage();
let page, timer;

function troublesOf({ sources, state_healthy: saved, silence, window }) {
  const down = Object.entries(sources).filter(([, source]) => source.error);
  const quiet = silence < 120 ? `${Math.round(silence)} seconds` : `${Math.round(silence / 60)} minutes`;
  return [
    ...down.map(([name, source]) => `Source ${name} is down, so what is shown may be out of date: ${source.error}`),
    !down.length && silence > 1.5 * window + 2 && `No data has come for ${quiet}, so what is shown may be out of date.`,
    !saved && "State can't be saved; a restart would lose what has been learned.",
  ].filter(Boolean);
}

async function tick() {
  const mine = page;
  let troubles;
  try {
    troubles = troublesOf(await mine.refresh());
  } catch (error) {
    troubles = [error.status ? error.message : "The daemon doesn't answer, so what is shown may be out of date."];
  }
  if (mine !== page) return;
  if (trouble.textContent !== troubles.join("")) show(trouble, troubles.map((text) => html("p", {}, text)));
  clearTimeout(timer);
  timer = setTimeout(tick, REFRESH);
}

function route() {
  const name = new URLSearchParams(`name=${location.hash.slice(1)}`).get("name");
  page?.leave?.(name);
  page = name ? servicePage(name) : list;
  document.title = name ? `${name} · Queuesight` : "Queuesight";
  show(document.querySelector("main"), page.element);
  scrollTo(0, 0);
  page.enter?.();
  tick();
}

history.scrollRestoration = "manual";
addEventListener("hashchange", route);
route();
