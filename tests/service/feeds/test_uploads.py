import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from neurobeat_service.times import to_iso
from tests.service.feeds.clients import events, export, trend, upload
from tests.streaming.readers.exports import BERLIN, PATIENT, START_S, serial, table, write_edf
from tests.streaming.readers.reading import write_wfdb
from tests.support.hl7 import ICP, message, waveform
from tests.support.signals import ago_s, levels


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(content := io.BytesIO(), "w", method) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


def test_a_file_is_stored_once_and_recorded(site, bed, producer):
    text = export(START_S + 3600, 1, 2, 2, heading="DateTime,P2")
    query = {"timezone": BERLIN, "unit": "P2=kPa", "name": f"{PATIENT}.csv"}
    receipt = upload(site, bed, text, **query)
    assert (receipt["accepted"], receipt["channels"], receipt["events"]) == (30, ["icp"], 0)
    assert (receipt["start"], receipt["end"]) == ("2026-01-25T08:00:00Z", "2026-01-25T08:00:30Z")
    assert upload(site, bed, iter([text[:50].encode(), text[50:].encode()]), **query)["duplicate"] == 30
    assert trend(site, bed) == [7.500617, 15.001234, 15.001234]
    assert producer.ledger(bed).received_us is None
    changes = site.items("/audit", bed=bed)
    assert [(one["action"], one["details"]["accepted"]) for one in changes] == [("upload", 0), ("upload", 30)]
    assert PATIENT not in str(changes) + site.log.read_text()
    assert not list((site.data / "uploads").iterdir())


def test_an_upload_leaves_a_live_feed_running(site, bed, producer):
    site.feed(bed, levels("icp", (14, 25), start_s=(start_s := ago_s(100))))
    receipt = upload(site, bed, export(start_s - 20, 30, 30, 30))
    assert (receipt["accepted"], receipt["duplicate"], receipt["late"]) == (0, 10, 20)
    assert "came late" in receipt["warnings"][0]
    assert producer.ledger(bed).received_us
    site.feed(bed, levels("icp", (16, 5), start_s=start_s + 25))
    assert trend(site, bed) == [14, 14, 15]


def test_an_old_export_makes_a_stay_at_its_own_times(site, bed):
    upload(site, bed, export(START_S, *[30] * 60))
    assert trend(site, bed) == [30] * 60
    assert site.get(f"/beds/{bed}")["stay"]["start"] == "2026-01-25T08:00:00Z"
    assert "oldest first" in upload(site, bed, export(START_S - 86_400, 14))["warnings"][0]
    assert len(site.items("/stays", bed=bed)) == 1


@pytest.mark.parametrize("is_watched", [False, True])
def test_a_late_export_goes_whole_to_the_earlier_stay(site, bed, producer, watched, is_watched):
    site.feed(bed, levels("icp", (11, 20), start_s=(start_s := ago_s(600))))
    earlier = site.send("POST", f"/beds/{bed}/discharge", {"time": to_iso((start_s + 100) * 10**6)})
    site.feed(bed, levels("icp", (19, 25), start_s=start_s + 200))
    text = export(start_s, 11, 11, 12, 13, 14).rsplit("\n", 3)[0] + "\n"
    watched.add("a.csv", text)
    receipt = vars(watched.wait(24)["a.csv"]) if is_watched else upload(site, bed, text)
    assert (receipt["accepted"], receipt["duplicate"], receipt["late"]) == (28, 20, 0)
    assert trend(site, bed, stay=earlier["id"]) == [11, 11, 12, 13, 14]
    assert trend(site, bed) == [19, 19]
    assert len(site.items("/stays", bed=bed)) == 2
    assert producer.ledger(bed).received_us


def test_events_are_marked_once(site, bed, tmp_path):
    xml = events(Craniectomy=START_S + 5, Earlier=START_S - 7200)
    assert "Send the recording first" in upload(site, bed, xml, 409)["detail"]
    edf = write_edf(tmp_path / "a.edf").read_bytes()
    assert [upload(site, bed, content)["events"] for content in (edf, xml, edf, xml)] == [1] * 4
    assert "Not marked: 1 event" in upload(site, bed, xml)["warnings"][0]
    marked = [(event["kind"], event["time"], event["note"]) for event in site.items(f"/beds/{bed}/events")]
    assert marked == [
        ("suction", "2026-01-25T08:00:02.500000Z", "Suction, for 1 s"),
        ("craniectomy", "2026-01-25T08:00:05Z", "Craniectomy"),
    ]


def test_a_zipped_record_with_no_clock_needs_its_start(site, bed, tmp_path):
    write_wfdb(tmp_path, "r", [("100/mmHg", "ICP")], rate=100)
    content = zipped({f"../{path.name}": path.read_bytes() for path in tmp_path.iterdir()} | {"README": "Words"})
    assert "?start=" in upload(site, bed, content, 422)["detail"]
    receipt = upload(site, bed, content, start=to_iso(round(START_S * 1e6)))
    assert (receipt["accepted"], receipt["end"]) == (1000, "2026-01-25T08:00:10Z")
    assert trend(site, bed) == [pytest.approx(4.995)]


def test_formats_are_known_by_their_content(site, bed):
    """EDF, HDF5 and ICM+ text are in test_same_hour."""
    savemat(mat := io.BytesIO(), {"icp": np.full(1000, 14.0), "fs": 50})
    frame = pd.DataFrame({"time": pd.to_datetime(START_S + np.arange(20), unit="s", utc=True), "icp": 14.0})
    start = {"start": "2026-01-25T08:00:00Z"}
    files = {
        "mat": (mat.getvalue(), start, ["icp"], 1000),
        "parquet": (frame.to_parquet(), {}, ["icp"], 20),
        "hl7": (message(START_S, waveform(ICP, [14] * 100, 50)), {}, ["icp"], 100),
        "rr": ("812\n790\n805\n" * 10, start, ["beats"], 31),
        "column": ("ecg\n" + "0.1\n0.3\n" * 500, start | {"rate": 250}, ["ecg"], 1000),
    }
    for kind, (content, query, channels, count) in files.items():
        receipt = upload(site, f"{bed}-{kind}", content, **query)
        assert (receipt["channels"], receipt["accepted"], receipt["start"]) == (channels, count, start["start"]), kind


LONG = table("DateTime,icp", serial(START_S + np.arange(4000)), [14] * 3990 + ["high"] + [14] * 9)


@pytest.mark.parametrize(
    ("content", "query", "words"),
    [
        (b"", {}, "The file: the file is empty"),
        (LONG, {"name": "../bed 4.csv"}, "../bed 4.csv, line 3992"),
        ("Time,ICP\n" + "".join(f"03/04/2026 08:00:{k:02},14\n" for k in range(30)), {}, "?dates=day-first"),
        (export(ago_s(-86_400), 14), {}, "in the future"),
        (export(START_S, 14), {"timezone": "Mars/Olympus"}, "?timezone 'Mars/Olympus' is not a known zone"),
        (export(START_S, 14), {"channel": "icp"}, "query.channel"),
        (zipped({"a.csv": export(START_S, 14)})[:-30], {}, "zip is damaged"),
        (zipped({"a/x.csv": "1", "b/x.csv": "2"}), {}, "twice"),
        (zipped({"x" * 300: "1"}), {}, "Shorten it"),
        (zipped({"r.hea": "r 1 250 10\n../outside.dat 16\n"}), {}, "r.hea"),
        (zipped({"a.csv": "1"}, zipfile.ZIP_BZIP2), {}, "method is not supported"),
        (zipped({"a.csv": "1"}).replace(b"\x01\0\0\0\x05\0", b"\0\0\0\x7f\x05\0"), {}, "unpacks to over"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_faulty_file_stores_nothing(site, bed, content, query, words):
    detail = upload(site, bed, content, 422, **query)["detail"]
    assert words in detail
    assert str(site.data) not in detail
    assert site.api.get(f"/beds/{bed}").status_code == 404


def test_a_form_is_refused_with_the_way_on(site, bed):
    reply = site.api.post(f"/beds/{bed}/files", files={"file": export(START_S, 14).encode()})
    assert (reply.status_code, "--data-binary" in reply.text) == (415, True)


def test_a_file_that_is_stopped_half_way_says_how_far_it_got(site, bed, producer):
    start_s = ago_s(3000)
    site.feed(bed, *(levels(f"c{number}", (1, 10), start_s=start_s) for number in range(63)))
    site.send("POST", f"/beds/{bed}/samples?final=true", [])
    times = serial(start_s + np.arange(120_000) / 50)
    files = {
        "a.csv": table("DateTime,icp", times, [14] * 120_000),
        "b.csv": table("DateTime,abp", times[-999:], [90] * 999),
    }
    detail = upload(site, bed, zipped(files), 409)["detail"]
    assert "64 channels" in detail
    assert f"stored up to {to_iso(producer.ledger(bed).stay.latest_us)}" in detail
    assert producer.ledger(bed).received_us is None
