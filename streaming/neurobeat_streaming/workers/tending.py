"""One stay's monitor in a live worker: what it gives for a delivery, and when its state is written."""

import random
import time
from collections import deque
from dataclasses import dataclass, field, replace

from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.findings import Findings
from neurobeat_streaming.core.heart import Heart, HeartSettings
from neurobeat_streaming.core.monitor import BedMonitor
from neurobeat_streaming.core.saving import dump, load
from neurobeat_streaming.core.stays.stay import Delivery
from neurobeat_streaming.transport.checkpoints import RECENT_S, Checkpoint
from neurobeat_streaming.transport.samples import Writes

SAVE_EVERY_S = 20
IDLE_S = 300
MOST_UNSAVED_BYTES = 2**18
_MOST_RECENT = 1000
_RECENT_US = RECENT_S * SECOND_US


@dataclass
class Tended:
    name: str
    monitor: BedMonitor
    # None while the written state is up to date.
    save_at: float | None = None
    saved_at: float = field(default_factory=time.monotonic)
    unsaved_bytes: int = 0
    recent_us: deque[int] = field(default_factory=lambda: deque(maxlen=_MOST_RECENT))

    @classmethod
    def restored(cls, name: str, checkpoint: Checkpoint, settings: HeartSettings) -> "Tended":
        tended = cls(name, load(checkpoint.state) if checkpoint.state else BedMonitor(Heart(settings=settings)))
        for entry in checkpoint.entries:
            tended._take(*load(entry))
        # A new monitor is written at once too, so that its settings outlive a change of the site's.
        tended.save_at = 0.0 if checkpoint.entries or not checkpoint.state else None
        return tended

    @property
    def is_due(self) -> bool:
        return self.save_at is not None and time.monotonic() >= self.save_at

    @property
    def is_idle(self) -> bool:
        return self.save_at is None and time.monotonic() - self.saved_at > IDLE_S

    def advance(self, delivery: Delivery, entry: bytes | None, writes: Writes) -> Findings:
        findings = self._take(delivery)
        self._note(delivery, entry, writes)
        if self.is_due:
            self.save(writes)
        return findings

    def _take(self, delivery: Delivery) -> Findings:
        limits = delivery.stay.limits
        findings = self.monitor.push(delivery.chunks, limits)
        if delivery.final:
            findings.extend(self.monitor.finish(limits))
        self.recent_us.append(delivery.stay.latest_us or 0)
        return findings

    def _note(self, delivery: Delivery, entry: bytes | None, writes: Writes) -> None:
        """Keep the delivery that was just taken. `entry` is its encoding, if it has one to itself."""
        self.unsaved_bytes += len(entry or b"")
        if entry is None or delivery.carried or delivery.final or self.unsaved_bytes > MOST_UNSAVED_BYTES:
            writes.note(self.name, dump([_last_seconds(delivery)]))
            self.save_at = 0.0
        else:
            writes.note(self.name, entry)
            if self.save_at is None:
                # At random, so that beds which began together are not all written together.
                self.save_at = time.monotonic() + SAVE_EVERY_S * random.uniform(0.5, 1.5)

    def save(self, writes: Writes) -> None:
        while self.recent_us and self.recent_us[0] <= self.recent_us[-1] - _RECENT_US:
            self.recent_us.popleft()
        writes.save(self.name, dump(self.monitor), len(self.recent_us))
        self.save_at, self.saved_at, self.unsaved_bytes = None, time.monotonic(), 0


def _last_seconds(delivery: Delivery) -> Delivery:
    from_us = (delivery.stay.latest_us or 0) - _RECENT_US
    ends = [chunk.cut(chunk.count_before(from_us)) for chunk in delivery.chunks]
    return replace(delivery, chunks=[chunk for chunk in ends if len(chunk)], carried=None)
