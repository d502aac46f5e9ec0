"""Writes ICM+ files as sites do."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import edfio
import h5py
import numpy as np

START_S = datetime(2026, 1, 25, 8, tzinfo=UTC).timestamp()
BERLIN = "Europe/Berlin"
SPRING_S, AUTUMN_S = (datetime(2026, *day, 1, tzinfo=UTC).timestamp() for day in ((3, 29), (10, 25)))
PATIENT = "Zebedee Quillfeather"
INDEX = [("startidx", "<i8"), ("starttime", "<u8"), ("length", "<i8"), ("frequency", "<f8")]
QUALITY = [("time", "<u8"), ("value", "<u4")]


def wall_s(times_s, zone=BERLIN):
    """What a clock in that zone shows, as seconds since 1970."""
    quarters, inverse = np.unique(np.asarray(times_s) // 900, return_inverse=True)
    offsets_s = [datetime.fromtimestamp(900 * one, ZoneInfo(zone)).utcoffset().total_seconds() for one in quarters]
    return times_s + np.array(offsets_s)[inverse]


def serial(times_s, decimals=10):
    return [f"{day:.{decimals}f}" for day in np.asarray(times_s) / 86_400 + 25_569]


def spelled(times_s, spelling):
    return [datetime.fromtimestamp(time_s, UTC).strftime(spelling) for time_s in times_s]


def ramp(count):
    """Values that show a lost or a doubled row."""
    return np.arange(count) % 997 / 10


def table(heading, *columns):
    rows = (",".join("" if cell != cell else str(cell) for cell in row) for row in zip(*columns, strict=True))
    return "\n".join([heading, *rows]) + "\n"


def write_hdf5(path, signals, *, summaries=None, events=(), in_attributes=False):
    """`signals` maps a dataset's name to its values, its blocks (wall time in s, length, rate) and its quality."""
    text = h5py.string_dtype()
    with h5py.File(path, "w") as file:
        file.attrs["invalidValue"] = np.array(["-99999"], text)
        file["patient.info"] = np.array([("subjectUID", PATIENT)], [("Field", text), ("Value", text)])
        for name, (values, blocks, quality) in signals.items():
            dataset = file.create_dataset(name, data=values, dtype="f4", scaleoffset=2, chunks=True)
            dataset.attrs["units"] = np.array(["mV" if "ecg" in name else "bpm" if "HR" in name else "mmHg"], text)
            firsts = np.cumsum([0, *(length for _, length, _ in blocks)])
            index = [(first, round(at_s * 1e6), *rest) for first, (at_s, *rest) in zip(firsts, blocks, strict=False)]
            marks = [(round(at_s * 1e6), bits) for at_s, bits in quality]
            for key, rows in (("index", np.array(index, INDEX)), ("quality", np.array(marks, QUALITY))):
                (dataset.attrs if in_attributes else file)[key if in_attributes else f"{name}.{key}"] = rows
        if summaries:
            kinds = [(name, "<f8" if name == "datetime" else "<f4") for name in summaries]
            file.create_dataset(
                "summaries/minutes", data=np.rec.fromarrays(list(summaries.values()), kinds), compression="gzip"
            )
        fields = [("eventname", text), ("starttime", "<u8"), ("duration", "<u8"), ("comment", text)]
        file["annotations/events"] = np.array([(name, at * 1e6, s * 1e6, PATIENT) for name, at, s in events], fields)
    return path


def write_edf(path, *, start_s=START_S, seconds=10, kind="Edf"):
    """ECG at 250 Hz and a pressure at 50 Hz, with one event."""
    start, signal = datetime.fromtimestamp(start_s, UTC), getattr(edfio, f"{kind}Signal")
    signals = [
        signal(np.sin(np.arange(250 * seconds)) * 900, 250, label="ECG II", physical_dimension="uV"),
        signal(ramp(50 * seconds), 50, label="ICP", physical_dimension="mmHg"),
    ]
    getattr(edfio, kind)(
        signals,
        patient=edfio.Patient(name=PATIENT.replace(" ", "_")),
        recording=edfio.Recording(startdate=start.date()),
        starttime=start.time(),
        annotations=[edfio.EdfAnnotation(2.5, 1, "Suction")],
    ).write(path)
    return path
