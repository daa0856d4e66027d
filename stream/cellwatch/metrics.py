"""The Prometheus metrics of a worker or a site. No label names a cell, and few packs are named."""

import collections
import heapq
from collections.abc import Iterable, Mapping, Sequence
from operator import itemgetter

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)

from cellwatch.alerts.record import SEVERITY
from cellwatch.config.settings import Settings
from cellwatch.engine.stages import Engine
from cellwatch.model.records import STREAMS, Gone, Record, Streams

_BUCKETS_S = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10)
_FLEET_FIGURES = {
    "shape": ("fleet_weibull_shape", "Shape of the Weibull fit."),
    "scale_cycles": ("fleet_weibull_scale_cycles", "Scale of the Weibull fit."),
    "b10_cycles": ("fleet_b10_cycles", "Life by which a tenth of the cells have failed."),
    "expected_failures": ("fleet_expected_failures", "Failures expected within the horizon."),
}
_PACK_FIGURES = {
    "soc": ("pack_soc", "Share of the pack's usable charge that is left."),
    "capacity_ah": ("pack_capacity_ah", "Usable charge of the pack."),
    "energy_wh": ("pack_energy_wh", "Energy to the cut-off, under the expected load."),
    "eod_s": ("pack_eod_seconds", "Time to the cut-off, while the pack is discharging."),
}
MOST_PACKS_SHOWN = 500

Series = Mapping[tuple[str, ...], float]


class Metrics:
    def __init__(self) -> None:
        disable_created_metrics()
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(name, text, labels, "cellwatch", registry=registry)

        def gauge(name: str, text: str, *labels: str) -> Gauge:
            return Gauge(name, text, labels, "cellwatch", registry=registry)

        self.messages = counter("messages", "Messages read.", "topic")
        self.samples = counter("samples", "Samples given to the fast stage.")
        self.records = counter("records", "Records published.", "topic")
        self.rejected = counter("rejected", "Rejected records.", "reason")
        self.filter_resets = counter("filter_resets", "Filters restarted after going bad.")
        self.checkpoints = counter("checkpoints", "Checkpoints committed.")
        self.checkpoint_bytes = counter("checkpoint_bytes", "State written, before compression.")
        self.restores = counter("restores", "Partitions restored from the changelog.")
        self.lost = counter("lost_messages", "Offsets that Kafka deleted before they were read.")
        self.rewinds = counter("rewinds", "Inputs found to be made anew or cut short.")
        self.state_resets = counter("state_resets", "Saved states that were unusable.", "reason")
        self.retired = counter("retired_cells", "Cells forgotten after a long silence.")
        self.batch_seconds = Histogram(
            "batch_seconds",
            "Time to process one batch.",
            ["topic"],
            "cellwatch",
            registry=registry,
            buckets=_BUCKETS_S,
        )
        self.healthy = gauge("healthy", "1 while /health passes.")
        self.broker_up = gauge("broker_up", "1 while the broker answers.")
        self.stalled = gauge("stalled_seconds", "Time with work waiting and no progress.")
        self.lag = gauge("lag_messages", "Offsets not yet processed.", "topic", "partition")
        self.checkpoint_age = gauge("checkpoint_age_seconds", "Age of the oldest unsaved work.")
        self.partitions = gauge("partitions", "Partitions being worked on.")
        self.cells = gauge("cells", "Cells held, and places in packs for cells not yet heard.")
        self.packs = gauge("packs", "Packs held.")
        self.cells_limit = gauge("cells_limit", "The setting input.max_cells.")
        self.silent = gauge("silent_cells", "Cells with no telemetry for worker.silent_s.")
        self.firing = gauge("alerts_firing", "Alerts not yet resolved.", "kind", "severity")
        self.alert_cells = gauge("alert_cells", "Cells that they concern.", "kind", "severity")
        self._fleet_cells = gauge("fleet_cells", "Cells of all workers.", "profile", "state")
        self._fleet = {
            key: gauge(*said, "profile", "basis") for key, said in _FLEET_FIGURES.items()
        }
        self._packs = {key: gauge(*said, "pack") for key, said in _PACK_FIGURES.items()}
        self._shown: dict[Gauge, Series] = {}
        # A counter that first appears above zero has no increase to alert on.
        for stream in STREAMS:
            self.records.labels(stream)
        for reason in ("corrupt", "missing", "profile", "layout"):
            self.state_resets.labels(reason)

    def count(self, streams: Streams, tally: collections.Counter[str]) -> None:
        """What an engine has just given. Its tally starts again."""
        while tally:
            event, count = tally.popitem()
            name, *labels = event.split()
            counter = getattr(self, name)
            (counter.labels(*labels) if labels else counter).inc(count)
        for name, records in streams.items():
            if count := len(records) - list(map(type, records)).count(Gone):
                self.records.labels(name).inc(count)
        reasons = collections.Counter(record["reason"] for record in streams.get("rejected", ()))
        for reason, count in reasons.items():
            self.rejected.labels(reason).inc(count)

    def show(self, gauge: Gauge, series: Series) -> None:
        """Make these the gauge's only series."""
        shown = self._shown.get(gauge, {})
        for labels, value in series.items() - shown.items():
            gauge.labels(*labels).set(value)
        for labels in shown.keys() - series.keys():
            gauge.remove(*labels)
        self._shown[gauge] = series

    def show_engines(self, engines: Sequence[Engine], settings: Settings, now: float) -> None:
        states, since = [engine.state for engine in engines], now - settings.worker.silent_s
        self.cells.set(sum(map(len, engines)))
        self.cells_limit.set(settings.input.max_cells)
        self.silent.set(sum(state.fast.count_silent(since) for state in states))
        for gauge, counts in (
            (self.firing, [state.firing() for state in states]),
            (self.alert_cells, [state.alert_cells() for state in states]),
        ):
            self.show(gauge, {pair: sum(c[pair[0]] for c in counts) for pair in SEVERITY.items()})
        self.show_fleet([record for state in states for record in state.fleet.records])

    def show_packs(self, records: Iterable[Record]) -> None:
        """The first by id, so that the same packs are shown from one scrape to the next."""
        shown = heapq.nsmallest(MOST_PACKS_SHOWN, records, key=itemgetter("pack_id"))
        for key, gauge in self._packs.items():
            self.show(gauge, {(r["pack_id"],): r[key] for r in shown if r[key] is not None})

    def show_fleet(self, records: Sequence[Record]) -> None:
        states = ("alive", "failed", "failed_before_seen")
        self.show(self._fleet_cells, {(r["profile"], s): r[s] for r in records for s in states})
        fits = {(r["profile"], "observed"): r for r in records}
        fits |= {(r["profile"], "predicted"): r["predicted"] for r in records}
        for key, gauge in self._fleet.items():
            self.show(gauge, {at: fit[key] for at, fit in fits.items() if fit[key] is not None})
