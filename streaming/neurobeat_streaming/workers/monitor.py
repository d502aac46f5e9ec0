"""The monitor worker, which turns samples into beats, means, alerts and windows, and checkpoints each stay's state."""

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
from neurobeat_streaming.transport.client import Partition, StreamEntry, entry_data, state_field
from neurobeat_streaming.transport.messages import FitJob, MonitorResult
from neurobeat_streaming.transport.samples import (
    MAX_BATCH_ENTRIES,
    RECENT_WAVEFORM_S,
    Checkpoint,
    Commit,
    SampleConsumer,
    names_needing_replay,
    read_checkpoint,
)
from neurobeat_streaming.workers.runner import report_failure

# On average.
CHECKPOINT_INTERVAL_S = 20
# A monitor that has had no input for this long is dropped from memory.
IDLE_TIMEOUT_S = 300
# A checkpoint is written at once if there would be more input than this to replay.
MAX_REPLAY_BYTES = 2**18

_MAX_RECENT_ENTRIES = 1000
_RECENT_US = RECENT_WAVEFORM_S * SECOND_US
_SWEEP_INTERVAL_S = 1
# After this many failures in a row, the fault may be in the stay's state. A new monitor takes over if it does better.
_MAX_FAILURES = 3
# A time on the monotonic clock that has always passed.
_DUE_AT_ONCE = 0.0

# Threads that compute at the same time only compete for the GIL, so they take turns. Backfills have their own lock, so
# that live data never waits for one.
_LIVE_LOCK = threading.Lock()
_BACKFILL_LOCK = threading.Lock()


class MonitorWorker:
    """Runs the monitors of all the stays in one partition. Making one takes the partition from its former owner."""

    def __init__(self, client: redis.Redis, partition: Partition, settings: HeartSettings) -> None:
        self._client = client
        self._partition = partition
        self._settings = settings
        self._consumer = SampleConsumer(client, partition)
        self._monitors: dict[str, CheckpointedMonitor] = {}
        self._failure_counts: dict[str, int] = {}
        # The stays that a former owner left without a fresh checkpoint. Their replay logs cannot expire until then.
        self._inherited = names_needing_replay(client, partition)
        self._next_sweep_at = 0.0

    def step(self) -> bool:
        """Process and commit one batch of samples, and return whether to linger before the next."""
        batch = self._consumer.read()
        commit = Commit()
        is_backfill = any(len(entry_data(fields)) > MAX_REPLAY_BYTES for _, fields in batch)
        with _BACKFILL_LOCK if is_backfill else _LIVE_LOCK:
            # This comes first, while there is no uncommitted state and Redis has all that there is.
            if self._inherited:
                self._load_inherited(self._inherited.pop())
            consumed = self._process_batch(batch, commit)
            self._sweep(commit)
        if commit.arguments or batch:
            self._consumer.commit(batch[:consumed], commit)
        has_caught_up = consumed == len(batch) and 0 < len(batch) < MAX_BATCH_ENTRIES
        return has_caught_up and not is_backfill

    def _process_batch(self, batch: list[StreamEntry], commit: Commit) -> int:
        """Process entries, and return how many were consumed.

        An entry that fails becomes a dead letter. It also ends the batch, so that its effects can be undone.
        """
        for index, (_, fields) in enumerate(batch):
            savepoint = commit.savepoint()
            stay = None
            try:
                updates: list[StayUpdate] = load(fields[b"data"])
                received_us = int(fields[b"at"]) * SECOND_US + int(fields[b"us"])
                own_entry = fields[b"data"] if len(updates) == 1 else None
                for update in updates:
                    stay = update.stay
                    self._process_update(update, own_entry, received_us, commit)
            except (FormatError, redis.RedisError):
                raise
            except Exception as error:
                commit.roll_back(savepoint)
                # The bed's monitors may be half changed. They are restored from Redis after this commit.
                self._evict_bed(fields.get(b"bed", b"").decode(errors="replace"))
                commit.add_dead_letter(report_failure("monitor", stay, error), entry_data(fields))
                self._count_failure(stay)
                return index + 1
        return len(batch)

    def _process_update(self, update: StayUpdate, entry: bytes | None, received_us: int, commit: Commit) -> None:
        """Give an update to its stay's monitor, and add the result and the fit jobs to the commit."""
        stay = update.stay
        name = state_field(stay.bed, stay.id)
        if update.forget:
            self._monitors.pop(name, None)
            commit.delete_state(name)
            return

        savepoint = commit.savepoint()
        try:
            checkpointed = self._load_monitor(name, update.carried)
            output = checkpointed.process(update, entry, commit)
        except (FormatError, redis.RedisError):
            raise
        except Exception:
            if self._failure_counts.get(name, 0) < _MAX_FAILURES:
                raise
            commit.roll_back(savepoint)
            checkpointed = CheckpointedMonitor.restore(name, Checkpoint(b"", []), self._settings)
            self._monitors[name] = checkpointed
            output = checkpointed.process(update, entry, commit)
        self._failure_counts.pop(name, None)

        result = MonitorResult(stay, checkpointed.monitor.heart.status, replace(output, windows=[]), received_us)
        commit.add_result(dump(result))
        for window in output.windows:
            commit.add_job(dump(FitJob(stay, window, received_us)))

    def _load_monitor(self, name: str, carried: bytes | None = None) -> "CheckpointedMonitor":
        """Return a stay's monitor: from a checkpoint carried from another bed, or else from memory or Redis."""
        if carried or name not in self._monitors:
            checkpoint: Checkpoint = load(carried) if carried else read_checkpoint(self._client, self._partition, name)
            self._monitors[name] = CheckpointedMonitor.restore(name, checkpoint, self._settings)
        return self._monitors[name]

    def _load_inherited(self, name: str) -> None:
        """Load a monitor that a former owner left with input to replay, so that the next sweep checkpoints it."""
        try:
            if name in self._monitors or read_checkpoint(self._client, self._partition, name).entries:
                self._load_monitor(name)
        except (FormatError, redis.RedisError):
            raise
        except Exception:
            return  # The stay's next entry will fail in the same way, and be reported.

    def _evict_bed(self, bed: str) -> None:
        prefix = state_field(bed, "")
        self._monitors = {name: monitor for name, monitor in self._monitors.items() if not name.startswith(prefix)}

    def _count_failure(self, stay: Stay | None) -> None:
        if stay:
            name = state_field(stay.bed, stay.id)
            self._failure_counts[name] = self._failure_counts.get(name, 0) + 1

    def _sweep(self, commit: Commit) -> None:
        """Write the checkpoints that are due, also for beds that have fallen silent, and evict idle monitors."""
        if time.monotonic() < self._next_sweep_at:
            return
        self._next_sweep_at = time.monotonic() + _SWEEP_INTERVAL_S
        for name, checkpointed in list(self._monitors.items()):
            try:
                if checkpointed.is_checkpoint_due:
                    checkpointed.write_checkpoint(commit)
                elif checkpointed.is_idle:
                    del self._monitors[name]
            except Exception:
                del self._monitors[name]  # The stay's next entry will fail in the same way, and be reported.


@dataclass
class CheckpointedMonitor:
    """One stay's monitor, with the timer that decides when its checkpoint is written."""

    # From `state_field`.
    name: str
    monitor: BedMonitor
    # By the monotonic clock. None while the last checkpoint is up to date.
    next_checkpoint_at: float | None = None
    last_checkpoint_at: float = field(default_factory=time.monotonic)
    # The size of the input since the last checkpoint.
    replay_bytes: int = 0
    # The signal time that each entry of the replay log reaches.
    entry_ends_us: deque[int] = field(default_factory=lambda: deque(maxlen=_MAX_RECENT_ENTRIES))

    @classmethod
    def restore(cls, name: str, checkpoint: Checkpoint, settings: HeartSettings) -> "CheckpointedMonitor":
        """Decode a monitor, or make a new one with these settings, and replay its input."""
        monitor: BedMonitor = load(checkpoint.state) if checkpoint.state else BedMonitor(Heart(settings=settings))
        restored = cls(name, monitor)
        for entry in checkpoint.entries:
            updates: list[StayUpdate] = load(entry)
            restored._push(*updates)
        # A new monitor is also written at once, so that it keeps its settings if the site's settings change.
        if checkpoint.entries or not checkpoint.state:
            restored.next_checkpoint_at = _DUE_AT_ONCE
        return restored

    @property
    def is_checkpoint_due(self) -> bool:
        """Whether the monitor has changed, and the time for its checkpoint has come."""
        return self.next_checkpoint_at is not None and time.monotonic() >= self.next_checkpoint_at

    @property
    def is_idle(self) -> bool:
        """Whether the monitor has long been unchanged since its checkpoint, and so may leave memory."""
        return self.next_checkpoint_at is None and time.monotonic() - self.last_checkpoint_at > IDLE_TIMEOUT_S

    def process(self, update: StayUpdate, entry: bytes | None, commit: Commit) -> MonitorOutput:
        """Give an update to the monitor, log it for replay, and write a checkpoint if one is due.

        `entry` is the stream entry that holds the update, or None if that entry holds other updates too.
        """
        output = self._push(update)
        self._log_input(update, entry, commit)
        if self.is_checkpoint_due:
            self.write_checkpoint(commit)
        return output

    def write_checkpoint(self, commit: Commit) -> None:
        """Add the monitor's state to a commit, and trim the replay log to the recent waveforms."""
        ends_us = self.entry_ends_us
        while ends_us and ends_us[0] <= ends_us[-1] - _RECENT_US:
            ends_us.popleft()
        commit.write_checkpoint(self.name, dump(self.monitor), len(ends_us))
        self.next_checkpoint_at = None
        self.last_checkpoint_at = time.monotonic()
        self.replay_bytes = 0

    def _push(self, update: StayUpdate) -> MonitorOutput:
        thresholds = update.stay.effective_thresholds
        output = self.monitor.push(update.chunks, thresholds)
        if update.final:
            output.extend(self.monitor.finish(thresholds))
        self.entry_ends_us.append(update.stay.latest_us or 0)
        return output

    def _log_input(self, update: StayUpdate, entry: bytes | None, commit: Commit) -> None:
        """Append an update to the replay log, and schedule the next checkpoint."""
        self.replay_bytes += len(entry or b"")
        if entry is None or update.carried or update.final or self.replay_bytes > MAX_REPLAY_BYTES:
            # A checkpoint follows in the same commit, so only the waveforms for display are needed.
            commit.log_input(self.name, dump([_trim_to_recent(update)]))
            self.next_checkpoint_at = _DUE_AT_ONCE
        else:
            commit.log_input(self.name, entry)
            if self.next_checkpoint_at is None:
                # With jitter, so that beds which began together are not all written together.
                self.next_checkpoint_at = time.monotonic() + CHECKPOINT_INTERVAL_S * random.uniform(0.5, 1.5)


def _trim_to_recent(update: StayUpdate) -> StayUpdate:
    """Return an update with only its last half minute of samples, and without a carried checkpoint."""
    from_us = (update.stay.latest_us or 0) - _RECENT_US
    tails = [chunk.cut(chunk.count_before(from_us)) for chunk in update.chunks]
    return replace(update, chunks=[chunk for chunk in tails if len(chunk)], carried=None)
