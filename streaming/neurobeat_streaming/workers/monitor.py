"""The monitor role: samples in; beats, means, alerts and windows out."""

import logging
from dataclasses import replace

import redis

from neurobeat_streaming.core.heart import Heart, HeartSettings
from neurobeat_streaming.core.monitor import BedMonitor
from neurobeat_streaming.core.saving import FormatError, dump, load
from neurobeat_streaming.core.stays.stay import Delivery
from neurobeat_streaming.transport.keys import Partition, state_field
from neurobeat_streaming.transport.messages import Job, Observed
from neurobeat_streaming.transport.samples import Outputs, OwnedSamples
from neurobeat_streaming.workers.crew import describe

log = logging.getLogger(__name__)

# By the field that each is saved under. None is one to forget.
Monitors = dict[str, BedMonitor | None]


class MonitorWorker:
    def __init__(self, client: redis.Redis, partition: Partition, settings: HeartSettings) -> None:
        self._samples, self._settings = OwnedSamples(client, partition), settings
        self._committed: dict[str, BedMonitor] = {}

    def step(self) -> None:
        if not (batch := self._samples.read()):
            return
        by_bed: dict[bytes, list[bytes]] = {}
        for _, fields in batch:
            by_bed.setdefault(fields[b"bed"], []).append(fields[b"data"])
        self._samples.commit(batch, [self._advance(entries) for entries in by_bed.values()])

    def _advance(self, entries: list[bytes]) -> Outputs:
        """An entry that fails is set aside, and the bed is taken through the others again from its saved state."""
        set_aside: list[bytes] = []
        while True:
            outputs = Outputs(set_aside=set_aside)
            touched: Monitors = {}
            for index, entry in enumerate(entries):
                try:
                    for delivery in load(entry):
                        self._deliver(delivery, touched, outputs)
                except (FormatError, redis.RedisError):
                    raise
                except Exception as error:
                    log.error("An entry was set aside. %s", describe(error))
                    set_aside.append(entries.pop(index))
                    break
            else:
                self._committed |= {name: monitor for name, monitor in touched.items() if monitor}
                return replace(outputs, states={name: dump(item) if item else b"" for name, item in touched.items()})

    def _deliver(self, delivery: Delivery, touched: Monitors, outputs: Outputs) -> None:
        stay, name = delivery.stay, state_field(delivery.stay.bed, delivery.stay.id)
        monitor = self._committed.pop(name, None) or touched.get(name)
        if delivery.forget:
            touched[name] = None
            return
        if delivery.carried or monitor is None:
            state = delivery.carried or self._samples.state(name)
            monitor = load(state) if state else BedMonitor(Heart(settings=self._settings))
        touched[name] = monitor
        findings = monitor.push(delivery.chunks, stay.limits)
        if delivery.final:
            findings.extend(monitor.finish(stay.limits))
        outputs.results.append(dump(Observed(stay, monitor.heart.status, replace(findings, windows=[]))))
        outputs.jobs += [dump(Job(stay, window)) for window in findings.windows]
