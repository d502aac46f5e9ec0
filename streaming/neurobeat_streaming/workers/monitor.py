"""One stay's monitor in a live worker: what it gives for a delivery, and when its state is written.

The monitor role: samples in; beats, means, alerts and windows out.
"""

import random
import threading
import time
from collections import deque
from dataclasses import dataclass, field, replace

import redis

from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.codec import FormatError, dump, load
from neurobeat_streaming.core.heart import Heart, HeartSettings
from neurobeat_streaming.core.monitor import BedMonitor
from neurobeat_streaming.core.output import MonitorOutput
from neurobeat_streaming.core.stays.stay import Stay, StayUpdate
from neurobeat_streaming.transport.client import Entry, Partition, state_field
from neurobeat_streaming.transport.messages import FitJob, MonitorResult
from neurobeat_streaming.transport.samples import (
    BATCH,
    RECENT_S,
    Checkpoint,
    Commit,
    OwnedSamples,
    read_checkpoint,
    unsaved_names,
)
from neurobeat_streaming.workers.runner import failed

SAVE_EVERY_S = 20
IDLE_S = 300
MOST_UNSAVED_BYTES = 2**18
_MOST_RECENT = 1000
_RECENT_US = RECENT_S * SECOND_US


@dataclass
class CheckpointedMonitor:
    name: str
    monitor: BedMonitor
    # None while the written state is up to date.
    save_at: float | None = None
    saved_at: float = field(default_factory=time.monotonic)
    unsaved_bytes: int = 0
    recent_us: deque[int] = field(default_factory=lambda: deque(maxlen=_MOST_RECENT))

    @classmethod
    def restored(cls, name: str, checkpoint: Checkpoint, settings: HeartSettings) -> "CheckpointedMonitor":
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

    def advance(self, delivery: StayUpdate, entry: bytes | None, writes: Commit) -> MonitorOutput:
        findings = self._take(delivery)
        self._note(delivery, entry, writes)
        if self.is_due:
            self.save(writes)
        return findings

    def _take(self, delivery: StayUpdate) -> MonitorOutput:
        limits = delivery.stay.limits
        findings = self.monitor.push(delivery.chunks, limits)
        if delivery.final:
            findings.extend(self.monitor.finish(limits))
        self.recent_us.append(delivery.stay.latest_us or 0)
        return findings

    def _note(self, delivery: StayUpdate, entry: bytes | None, writes: Commit) -> None:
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

    def save(self, writes: Commit) -> None:
        while self.recent_us and self.recent_us[0] <= self.recent_us[-1] - _RECENT_US:
            self.recent_us.popleft()
        writes.save(self.name, dump(self.monitor), len(self.recent_us))
        self.save_at, self.saved_at, self.unsaved_bytes = None, time.monotonic(), 0


def _last_seconds(delivery: StayUpdate) -> StayUpdate:
    from_us = (delivery.stay.latest_us or 0) - _RECENT_US
    ends = [chunk.cut(chunk.count_before(from_us)) for chunk in delivery.chunks]
    return replace(delivery, chunks=[chunk for chunk in ends if len(chunk)], carried=None)


# Threads that compute at once only fight over the interpreter. Backfills take turns apart, so live data never waits.
_LIVE_TURN, _BACKFILL_TURN = threading.Lock(), threading.Lock()
# After so many running, the fault may be in the stay's state. A new monitor takes over if it does better.
_MOST_FAILURES = 3


class MonitorWorker:
    def __init__(self, client: redis.Redis, partition: Partition, settings: HeartSettings) -> None:
        self._client, self._partition, self._settings = client, partition, settings
        self._samples = OwnedSamples(client, partition)
        self._tended: dict[str, CheckpointedMonitor] = {}
        self._failures: dict[str, int] = {}
        # Stays that a former owner left unsaved: until they are saved, their waveforms would never expire.
        self._inherited = unsaved_names(client, partition)
        self._look_at = 0.0

    def step(self) -> bool:
        batch, writes = self._samples.read(), Commit()
        is_backfill = any(len(fields.get(b"data", b"")) > MOST_UNSAVED_BYTES for _, fields in batch)
        with _BACKFILL_TURN if is_backfill else _LIVE_TURN:
            # First, while what Redis has is all that there is.
            if self._inherited:
                self._adopt(self._inherited.pop())
            taken = self._advance(batch, writes)
            self._save_those_due(writes)
        if writes.arguments or batch:
            self._samples.commit(batch[:taken], writes)
        return 0 < len(batch) == taken < BATCH and not is_backfill

    def _advance(self, batch: list[Entry], writes: Commit) -> int:
        """Return how many entries were dealt with. A failure ends the batch, so that it can be undone."""
        for index, (_, fields) in enumerate(batch):
            mark, bed, stay = len(writes.arguments), fields.get(b"bed"), None
            try:
                deliveries: list[StayUpdate] = load(fields[b"data"])
                received_us = int(fields[b"at"]) * 1_000_000 + int(fields[b"us"])
                for delivery in deliveries:
                    stay = delivery.stay
                    self._deliver(delivery, fields[b"data"] if len(deliveries) == 1 else None, received_us, writes)
            except (FormatError, redis.RedisError):
                raise
            except Exception as error:
                del writes.arguments[mark:]
                # They may be half changed. Once this commit is made, they are restored from it.
                prefix = state_field((bed or b"").decode(errors="replace"), "")
                self._tended = {name: item for name, item in self._tended.items() if not name.startswith(prefix)}
                writes.set_aside(failed("monitor", stay, error), fields.get(b"data", b""))
                self._count_failure(stay)
                return index + 1
        return len(batch)

    def _deliver(self, delivery: StayUpdate, entry: bytes | None, received_us: int, writes: Commit) -> None:
        stay, name = delivery.stay, state_field(delivery.stay.bed, delivery.stay.id)
        if delivery.forget:
            self._tended.pop(name, None)
            writes.forget(name)
            return
        mark = len(writes.arguments)
        try:
            tended = self._tend(name, delivery.carried)
            findings = tended.advance(delivery, entry, writes)
        except Exception as error:
            if isinstance(error, FormatError | redis.RedisError) or self._failures.get(name, 0) < _MOST_FAILURES:
                raise
            del writes.arguments[mark:]
            self._tended[name] = tended = CheckpointedMonitor.restored(name, Checkpoint(b"", []), self._settings)
            findings = tended.advance(delivery, entry, writes)
        self._failures.pop(name, None)
        observed = MonitorResult(stay, tended.monitor.heart.status, replace(findings, windows=[]), received_us)
        writes.result(dump(observed))
        for window in findings.windows:
            writes.job(dump(FitJob(stay, window, received_us)))

    def _tend(self, name: str, carried: bytes | None = None) -> CheckpointedMonitor:
        if carried or name not in self._tended:
            checkpoint = load(carried) if carried else read_checkpoint(self._client, self._partition, name)
            self._tended[name] = CheckpointedMonitor.restored(name, checkpoint, self._settings)
        return self._tended[name]

    def _adopt(self, name: str) -> None:
        try:
            if name in self._tended or read_checkpoint(self._client, self._partition, name).entries:
                self._tend(name)
        except (FormatError, redis.RedisError):
            raise
        except Exception:
            return  # The stay's next entry will fail in the same way, and be reported.

    def _count_failure(self, stay: Stay | None) -> None:
        if stay:
            name = state_field(stay.bed, stay.id)
            self._failures[name] = self._failures.get(name, 0) + 1

    def _save_those_due(self, writes: Commit) -> None:
        """Also for the beds that have fallen silent, which then leave memory."""
        if time.monotonic() < self._look_at:
            return
        self._look_at = time.monotonic() + 1
        for name, tended in list(self._tended.items()):
            try:
                if tended.is_due:
                    tended.save(writes)
                elif tended.is_idle:
                    del self._tended[name]
            except Exception:
                del self._tended[name]  # The stay's next entry will fail in the same way, and be reported.
