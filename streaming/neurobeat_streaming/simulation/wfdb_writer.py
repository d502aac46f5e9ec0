"""Writes a simulation as a WFDB record. The wfdb package can only write a record that is wholly in memory."""

import math
import re
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.channels import unit_of
from neurobeat_streaming.simulation.simulator import Simulator

_MARK = "# Simulated by neurobeat"
_STEPS_PER_UNIT = {"ecg": 2000, "icp": 100, "abp": 100}
_PIECE_S = 300


def write_record(
    simulator: Simulator, seconds: float, path: Path | str, progress: Callable[[float], object] | None = None
) -> Path:
    """Write the next seconds to NAME.hea and NAME.dat, and return the header's path.

    `progress` is called with the seconds written so far. Only a simulated record is ever overwritten.
    """
    header, signals = _free_paths(Path(path))
    frame_hz = _frame_rate_hz(simulator)
    if not 1 <= seconds * frame_hz < math.inf:
        raise ValueError(f"A record cannot last {seconds:g} s. Use {float(1 / frame_hz):g} s or more.")
    frames = round(seconds * frame_hz)
    widths = {channel: round(rate_hz / frame_hz) for channel, rate_hz in simulator.rates_hz.items()}
    record_line = f"{header.stem} {len(widths)} {float(frame_hz):.12g} {frames}{_clock(simulator.time_us)}"
    comment = f"{_MARK}, not a patient. {simulator.scenario.description}"
    header.parent.mkdir(parents=True, exist_ok=True)
    # Marked first, so that a write that is cut short can be made again.
    header.write_text(f"{comment}\n", encoding="utf-8")
    lines = _write_signals(signals, _pieces(simulator, frames, frame_hz, progress), widths)
    header.write_text("\n".join([record_line, *lines, comment, ""]), encoding="utf-8")
    return header


def _free_paths(path: Path) -> tuple[Path, Path]:
    name = path.name.removesuffix(".hea")
    if not re.fullmatch(r"[\w-]+", name, re.ASCII):
        raise ValueError(
            f"{path.name!r} cannot name a WFDB record. Use letters, digits, - and _, with or without .hea."
        )
    header, signals = path.with_name(f"{name}.hea"), path.with_name(f"{name}.dat")
    is_ours = header.is_file() and _MARK.encode() in header.read_bytes()
    for existing in (header, signals):
        if existing.exists() and not is_ours:
            raise ValueError(f"{existing} exists and is not a simulated record. Choose another name.")
    return header, signals


def _frame_rate_hz(simulator: Simulator) -> Fraction:
    """The highest rate that divides every channel's rate."""
    rates = [Fraction(rate_hz).limit_denominator(3600) for rate_hz in simulator.rates_hz.values()]
    return Fraction(math.gcd(*(rate.numerator for rate in rates)), math.lcm(*(rate.denominator for rate in rates)))


def _clock(start_us: int) -> str:
    start = datetime.fromtimestamp(0, UTC) + timedelta(microseconds=start_us)
    return start.strftime(" %H:%M:%S.%f %d/%m/%Y") if start_us else ""


def _pieces(
    simulator: Simulator, frames: int, frame_hz: Fraction, progress: Callable[[float], object] | None
) -> Iterator[dict[str, NDArray[np.int16]]]:
    """Each channel's stored integers, a row for each frame."""
    # Whole seconds, so that no piece is rounded to the microsecond.
    step = frame_hz.numerator * math.ceil(_PIECE_S / frame_hz.denominator)
    for first in range(0, frames, step):
        count = min(step, frames - first)
        yield {
            samples.channel: _stored(samples.values * _STEPS_PER_UNIT[samples.channel])[
                : count * round(samples.rate_hz / frame_hz)
            ].reshape(count, -1)
            for samples in simulator.advance(math.ceil(count / frame_hz * 1_000_000) / 1e6)
        }
        if progress:
            progress(float((first + count) / frame_hz))


def _stored(steps: NDArray[np.float64]) -> NDArray[np.int16]:
    return np.clip(np.rint(steps), -32767, 32767).astype(np.int16)


def _write_signals(path: Path, pieces: Iterator[dict[str, NDArray[np.int16]]], widths: dict[str, int]) -> list[str]:
    """Write the signal file, and return the header's line for each signal."""
    firsts: dict[str, int] = {}
    sums = dict.fromkeys(widths, 0)
    with path.open("wb") as file:
        for piece in pieces:
            file.write(np.hstack(list(piece.values())).astype("<i2").tobytes())
            for channel, stored in piece.items():
                firsts.setdefault(channel, int(stored[0, 0]))
                sums[channel] += int(stored.sum())
    return [
        f"{path.name} 16x{width} {_STEPS_PER_UNIT[channel]}/{unit_of(channel)} 16 0 {firsts[channel]} "
        f"{(sums[channel] + 32768) % 65536 - 32768} 0 {channel.upper()}"
        for channel, width in widths.items()
    ]
