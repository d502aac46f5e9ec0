from datetime import UTC, datetime

import numpy as np
import pytest
import wfdb

from neurobeat_streaming.readers import open_recording
from neurobeat_streaming.simulation import SCENARIOS, Simulator, write_record

STABLE = SCENARIOS["stable"]


@pytest.mark.parametrize(("ecg_rate_hz", "pressure_rate_hz"), [(250, 100), (360, 120), (128, 0.1), (127.5, 125)])
def test_wfdb_reads_back_the_simulated_signals(tmp_path, ecg_rate_hz, pressure_rate_hz):
    def simulator():
        return Simulator(STABLE, ecg_rate_hz=ecg_rate_hz, pressure_rate_hz=pressure_rate_hz)

    written = []
    assert write_record(simulator(), 410, tmp_path / "new" / "bed", written.append) == tmp_path / "new" / "bed.hea"
    record = wfdb.rdrecord(tmp_path / "new" / "bed", smooth_frames=False)
    stored = wfdb.rdrecord(tmp_path / "new" / "bed", smooth_frames=False, physical=False)
    assert written == sorted(written)
    assert written[-1] == 410
    assert [value % 65536 for value in stored.checksum] == stored.calc_checksum(expanded=True)
    for index, samples in enumerate(simulator().advance(410)):
        assert record.fs * record.samps_per_frame[index] == pytest.approx(samples.rate_hz)
        np.testing.assert_allclose(record.e_p_signal[index], samples.values, atol=0.51 / record.adc_gain[index])


def test_the_record_is_marked_as_simulated_and_keeps_its_clock(tmp_path):
    start_us = int(datetime(2026, 1, 5, 8, tzinfo=UTC).timestamp()) * 10**6 + 250_000
    recording = open_recording([write_record(Simulator(STABLE, start_us=start_us), 2, tmp_path / "bed.hea")])
    assert (recording.simulated, recording.start_us, recording.channels) == (True, start_us, ("ecg", "icp", "abp"))


def test_only_a_simulated_record_is_overwritten(tmp_path):
    for seconds in (1, 2):
        assert (
            open_recording([write_record(Simulator(STABLE), seconds, tmp_path / "ours")]).duration_us == seconds * 1e6
        )
    (tmp_path / "real.dat").write_bytes(b"patient")
    with pytest.raises(ValueError, match="not a simulated record"):
        write_record(Simulator(STABLE), 1, tmp_path / "real")
    assert (tmp_path / "real.dat").read_bytes() == b"patient"


@pytest.mark.parametrize(("name", "seconds"), [("my bed", 1), ("bed.csv", 1), ("bed", 0), ("bed", np.nan)])
def test_a_bad_name_or_length_writes_nothing(tmp_path, name, seconds):
    with pytest.raises(ValueError, match="cannot"):
        write_record(Simulator(STABLE), seconds, tmp_path / name)
    assert not list(tmp_path.iterdir())
