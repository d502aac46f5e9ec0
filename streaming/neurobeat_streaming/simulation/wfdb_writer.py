"""A streaming writer that saves a simulation as a WFDB record in format 16.

The wfdb package can write only a record that is entirely in memory.
"""

import math
import re
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.channels import unit_of
from neurobeat_streaming.core.chunks import SECOND_US, Samples
from neurobeat_streaming.simulation.simulator import Simulator

_SIMULATED_MARKER = "# Simulated by neurobeat"
_ADC_GAINS = {"ecg": 2000, "icp": 100, "abp": 100}  # ADC units per mV or per mmHg.
_MAX_ADC_VALUE = 32767  # In format 16, -32768 means a missing sample.
_CHUNK_S = 300
_MAX_RATE_DENOMINATOR = 3600

# The ADC values of each channel, with a row for each frame.
_FrameChunk = dict[str, NDArray[np.int16]]


def write_record(
    simulator: Simulator, seconds: float, path: Path | str, progress: Callable[[float], object] | None = None
) -> Path:
    """Write the simulator's next `seconds` to NAME.hea and NAME.dat, and return the path of the header.

    `progress` is called with the seconds written so far. An existing record is overwritten only if it is simulated.
    """
    header_path, signal_path = _output_paths(Path(path))
    frame_rate_hz = _frame_rate_hz(simulator)
    if not 1 <= seconds * frame_rate_hz < math.inf:
        raise ValueError(f"A record cannot last {seconds:g} s. Use {float(1 / frame_rate_hz):g} s or more.")
    frames = round(seconds * frame_rate_hz)
    samples_per_frame = {channel: round(rate_hz / frame_rate_hz) for channel, rate_hz in simulator.rates_hz.items()}
    base_time = _format_base_time(simulator.time_us)
    record_line = f"{header_path.stem} {len(samples_per_frame)} {float(frame_rate_hz):.12g} {frames}{base_time}"
    comment = f"{_SIMULATED_MARKER}, not a patient. {simulator.scenario.description}"

    header_path.parent.mkdir(parents=True, exist_ok=True)
    # The marker is written first, so that the files of an interrupted write can be overwritten.
    header_path.write_text(f"{comment}\n", encoding="utf-8")
    chunks = _generate_chunks(simulator, frames, frame_rate_hz, progress)
    signal_lines = _write_signal_file(signal_path, chunks, samples_per_frame)
    header_path.write_text("\n".join([record_line, *signal_lines, comment, ""]), encoding="utf-8")
    return header_path


def _output_paths(path: Path) -> tuple[Path, Path]:
    """Return the paths of the header and the signal file. Refuse a bad name, and files that are not simulated."""
    name = path.name.removesuffix(".hea")
    if not re.fullmatch(r"[\w-]+", name, re.ASCII):
        raise ValueError(
            f"{path.name!r} cannot name a WFDB record. Use letters, digits, - and _, with or without .hea."
        )
    header_path = path.with_name(f"{name}.hea")
    signal_path = path.with_name(f"{name}.dat")
    is_simulated = header_path.is_file() and _SIMULATED_MARKER.encode() in header_path.read_bytes()
    for output_path in (header_path, signal_path):
        if output_path.exists() and not is_simulated:
            raise ValueError(f"{output_path} exists and is not a simulated record. Choose another name.")
    return header_path, signal_path


def _frame_rate_hz(simulator: Simulator) -> Fraction:
    """Return the highest rate that divides the sampling rate of every channel."""
    rates = [Fraction(rate_hz).limit_denominator(_MAX_RATE_DENOMINATOR) for rate_hz in simulator.rates_hz.values()]
    numerator = math.gcd(*(rate.numerator for rate in rates))
    denominator = math.lcm(*(rate.denominator for rate in rates))
    return Fraction(numerator, denominator)


def _format_base_time(start_us: int) -> str:
    """Format the base time and date of the record line, in UTC. A record that starts at 0 has none."""
    start = datetime.fromtimestamp(0, UTC) + timedelta(microseconds=start_us)
    return start.strftime(" %H:%M:%S.%f %d/%m/%Y") if start_us else ""


def _generate_chunks(
    simulator: Simulator, frames: int, frame_rate_hz: Fraction, progress: Callable[[float], object] | None
) -> Iterator[_FrameChunk]:
    """Advance the simulator by `frames` frames, and yield them in chunks."""
    # A chunk lasts a whole number of seconds, so that its length is not rounded to the microsecond.
    frames_per_chunk = frame_rate_hz.numerator * math.ceil(_CHUNK_S / frame_rate_hz.denominator)
    for first in range(0, frames, frames_per_chunk):
        count = min(frames_per_chunk, frames - first)
        duration_s = math.ceil(count / frame_rate_hz * SECOND_US) / SECOND_US
        yield {samples.channel: _digitise(samples, count, frame_rate_hz) for samples in simulator.advance(duration_s)}
        if progress:
            progress(float((first + count) / frame_rate_hz))


def _digitise(samples: Samples, frames: int, frame_rate_hz: Fraction) -> NDArray[np.int16]:
    """Convert the first `frames` frames of a channel to ADC values, with a row for each frame."""
    sample_count = frames * round(samples.rate_hz / frame_rate_hz)
    adc_values = np.rint(samples.values[:sample_count] * _ADC_GAINS[samples.channel])
    return np.clip(adc_values, -_MAX_ADC_VALUE, _MAX_ADC_VALUE).astype(np.int16).reshape(frames, -1)


def _write_signal_file(path: Path, chunks: Iterator[_FrameChunk], samples_per_frame: dict[str, int]) -> list[str]:
    """Write the signal file, and return the header's line for each signal."""
    initial_values: dict[str, int] = {}
    sums = dict.fromkeys(samples_per_frame, 0)
    with path.open("wb") as file:
        for chunk in chunks:
            file.write(np.hstack(list(chunk.values())).astype("<i2").tobytes())
            for channel, adc_values in chunk.items():
                initial_values.setdefault(channel, int(adc_values[0, 0]))
                sums[channel] += int(adc_values.sum())

    lines = []
    for channel, count in samples_per_frame.items():
        gain = f"{_ADC_GAINS[channel]}/{unit_of(channel)}"
        checksum = (sums[channel] + 32768) % 65536 - 32768  # The sum as a signed 16-bit integer.
        lines.append(f"{path.name} 16x{count} {gain} 16 0 {initial_values[channel]} {checksum} 0 {channel.upper()}")
    return lines
