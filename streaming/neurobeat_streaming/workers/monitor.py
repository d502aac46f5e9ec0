"""The monitor role: samples in; beats, means, alerts and windows out."""

import logging
from dataclasses import dataclass, replace

import redis

from neurobeat_streaming.core.heart import Heart, HeartSettings
from neurobeat_streaming.core.ledger import Delivery, Stay
from neurobeat_streaming.core.monitor import BedMonitor, Findings
from neurobeat_streaming.core.saving import FormatError, dump, load, saved
from neurobeat_streaming.transport.keys import Partition
from neurobeat_streaming.transport.messages import Job, Observed
from neurobeat_streaming.transport.samples import Outputs, OwnedSamples
from neurobeat_streaming.workers.crew import describe

log = logging.getLogger(__name__)


@saved
@dataclass
class BedState:
    stay: Stay
    monitor: BedMonitor


class MonitorWorker:
    def __init__(self, client: redis.Redis, partition: Partition, settings: HeartSettings) -> None:
        self._samples, self._settings = OwnedSamples(client, partition), settings
        self._beds: dict[str, BedState | None] = {}

    def step(self) -> None:
        if not (batch := self._samples.read()):
            return
        by_bed: dict[str, list[bytes]] = {}
        for _, fields in batch:
            by_bed.setdefault(fields[b"bed"].decode(), []).append(fields[b"data"])
        self._samples.commit(batch, [self._advance(bed, entries) for bed, entries in by_bed.items()])

    def _advance(self, bed: str, entries: list[bytes]) -> Outputs:
        """An entry that fails is set aside, and the bed is taken through the others again from its saved state."""
        set_aside: list[bytes] = []
        while True:
            outputs = Outputs(bed, set_aside=set_aside)
            state = self._beds.pop(bed, None) or self._saved_state(bed)
            for index, entry in enumerate(entries):
                try:
                    for delivery in load(entry):
                        state = self._deliver(state, delivery, outputs)
                except FormatError:
                    raise
                except Exception as error:
                    log.error("An entry was set aside. %s", describe(error))
                    set_aside.append(entries.pop(index))
                    break
            else:
                self._beds[bed] = state
                return replace(outputs, state=dump(state) if state else None)

    def _saved_state(self, bed: str) -> BedState | None:
        saved_state = self._samples.state(bed)
        return load(saved_state) if saved_state else None

    def _deliver(self, state: BedState | None, delivery: Delivery, outputs: Outputs) -> BedState:
        if state and state.stay.id != delivery.stay.id:
            _publish(state, state.monitor.close(), outputs)
            state = None
        state = BedState(delivery.stay, state.monitor if state else BedMonitor(Heart(settings=self._settings)))
        findings = state.monitor.push(delivery.chunks)
        if delivery.final:
            findings.extend(state.monitor.finish())
        _publish(state, findings, outputs)
        return state


def _publish(state: BedState, findings: Findings, outputs: Outputs) -> None:
    outputs.results.append(dump(Observed(state.stay, state.monitor.heart.status, replace(findings, windows=[]))))
    outputs.jobs += [dump(Job(state.stay, window)) for window in findings.windows]
