import asyncio
import socket
from contextlib import AsyncExitStack, closing, contextmanager

import pytest

from neurobeat_service.errors import UserError
from neurobeat_service.feeds.bed_names import BedNameError, resolve_bed
from neurobeat_service.feeds.mllp import Hl7Receiver, MllpLimits, MllpServer, SenderRegistry
from neurobeat_service.pipeline.ingest import Ingest, RetryingIngest
from neurobeat_service.settings import Settings, load_settings
from neurobeat_streaming.readers.hl7.mllp_frames import MAX_FRAME_BYTES
from neurobeat_streaming.transport.client import connect
from neurobeat_streaming.transport.producer import SampleProducer
from tests.support.hl7 import ICP_MEAN, PATIENT, frame, hl7_timestamp, message, mllp_connection, numeric
from tests.support.processes import until
from tests.support.servers import valkey
from tests.support.signals import ago_s

ICP_14 = numeric(ICP_MEAN, 14)


@pytest.fixture
def mllp(loop):
    @contextmanager
    def listening(ingest, listed="127.0.0.1", **limits):
        senders, stack, listener = SenderRegistry([listed]), AsyncExitStack(), socket.create_server(("127.0.0.1", 0))
        server = MllpServer(Hl7Receiver(ingest, Settings()), senders, MllpLimits(**limits))
        asyncio.run_coroutine_threadsafe(stack.enter_async_context(server.listening(listener)), loop).result()
        try:
            yield listener.getsockname()[1], senders
        finally:
            asyncio.run_coroutine_threadsafe(stack.aclose(), loop).result()

    return listening


def test_numerics_become_trends_however_the_frames_are_cut(site, bed):
    start_s = ago_s(200)
    texts = [message(start_s + 10 * k, numeric(ICP_MEAN, 10 + k), bed=bed, key=k) for k in range(6)]
    stream = b"".join(map(frame, [*texts, texts[-1]]))
    with mllp_connection(site.port) as link:
        for first in range(0, len(stream), 301):
            link.connection.sendall(stream[first : first + 301])
        assert [link.read_ack()[:2] for _ in range(7)] == [("AA", str(k)) for k in (0, 1, 2, 3, 4, 5, 5)]
    site.settle()
    assert [row["icp"] for row in site.items(f"/beds/{bed}/trends", channels="icp")] == [10, 11, 12, 13, 14, 15]
    (sender,) = until(lambda: [one for one in site.get("/feeds")["hl7"]["senders"] if bed in one["beds"]])
    assert (sender["address"], sender["listed"]) == ("127.0.0.1", True)
    assert sender["last_message_at"]


def test_real_messages_are_taken_under_the_sites_bed_names(site, real_data):
    texts = ["MSH" + text for text in (real_data / "hl7/mindray_bedside_capture.hl7").read_text().split("MSH")[1:]]
    fill = {
        "Datetime": hl7_timestamp(ago_s(60)),
        "DatetimeSub1": hl7_timestamp(ago_s(60) - 1),
        "Unit": "N ICU",
        "Bed": "2",
    }
    for path in sorted((real_data / "hl7").glob("*Template.txt"), reverse=True):
        texts.append(path.read_text())
        for name, value in (fill | {"PatientLast": PATIENT}).items():
            texts[-1] = texts[-1].replace(f"{{{{.{name}}}}}", value)
    with mllp_connection(site.port) as link:
        assert [link.send(text)[:2] for text in texts] == [("AA", key) for key in ("1", "1227", "24", "23")]
    assert site.get("/beds/hdu3")["stay"]["start"].startswith("2026-01-24T05:15:39")
    assert site.get("/beds/N_ICU-2")
    site.settle()
    kept = [site.log, *(path for path in site.data.rglob("*") if path.is_file())]
    assert not [path for path in kept if PATIENT.encode() in path.read_bytes()]


@pytest.mark.parametrize(
    ("changes", "code", "words"),
    [
        ({"kind": "ADT^A01"}, "AA", "Not used"),
        ({"kind": "ORU^R40"}, "AA", "Not used"),
        ({"kind": "QRY^R02"}, "AR", "no queries"),
        ({"kind": ""}, "AR", "MSH-9"),
        ({"bed": ""}, "AE", "PV1-3"),
        ({"bed": "病房^^1"}, "AE", "--bed-name"),
        ({"start": "29990101000000+0000"}, "AE", "in the future"),
        ({"row": numeric(ICP_MEAN, PATIENT)}, "AE", "OBX-5"),
        ({"row": "NTE|" + "x" * MAX_FRAME_BYTES}, "AR", "at most 4 MiB"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_is_not_stored_is_answered_with_the_reason(site, bed, changes, code, words):
    given = {"start": ago_s(60), "row": ICP_14, "bed": bed} | changes
    with mllp_connection(site.port) as link:
        answer = link.send(message(given.pop("start"), ICP_14, given.pop("row"), **given))
        assert answer[:2] == (code, "7")
        assert words in answer[2]
        assert site.api.get(f"/beds/{bed}").status_code == 404
        link.connection.sendall(b"stray\x0bcut off" + frame(message(ago_s(60), kind="ACK")))
        assert link.send("no HL7 at all")[0] == "AR"
        assert link.send(message(ago_s(60), ICP_14, bed=bed, mode="T")) == ("AA", "7", "")
    assert site.get(f"/beds/{bed}")["simulated"]


def test_one_message_may_report_on_two_beds(site, bed):
    second = message(ago_s(60), ICP_14, bed=f"{bed}^1^2").split("\r", 1)[1]
    with mllp_connection(site.port) as link:
        assert link.send(message(ago_s(60), ICP_14, bed=bed) + second)[0] == "AA"
    assert site.get(f"/beds/{bed}")["stay"]["id"] != site.get(f"/beds/{bed}-1-2")["stay"]["id"]


def test_no_message_is_accepted_while_redis_is_away(mllp, tmp_path):
    with valkey(tmp_path) as url:
        pass
    with closing(connect(url)) as client:
        ingest = RetryingIngest(
            Ingest(client, producer := SampleProducer(client, {}, 10), is_demo=False), client, timeout_s=0
        )
        with mllp(ingest) as (port, _), mllp_connection(port) as link:
            assert link.send(text := message(ago_s(60), ICP_14))[::2] == (
                "AR",
                "Redis is not available. Send the message again.",
            )
            with valkey(tmp_path):
                assert link.send(text)[0] == "AA"
                assert producer.ledger("ICU-4").stay


def test_an_unlisted_sender_is_shut_out_and_shown(mllp):
    with mllp(None, listed="192.0.2.0/24") as (port, senders), mllp_connection(port) as link:
        assert link.read_ack() is None
        (sender,) = senders.statuses()
    assert not sender.listed
    assert "--hl7-sender" in sender.last_refusal.reason
    assert senders.get("::ffff:192.0.2.7").status.listed


def test_connections_are_limited_and_idle_ones_closed(mllp):
    with mllp(None, max_connections=1) as (port, _), mllp_connection(port) as first, mllp_connection(port) as second:
        assert second.read_ack() is None
        assert first.send(message(0, kind="ADT^A01"))[0] == "AA"
    with mllp(None, idle_timeout_s=0.05) as (port, _), mllp_connection(port) as link:
        assert link.read_ack() is None


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"hl7_senders": [""]}, "lists nobody"),
        ({"hl7_senders": ["monitor.ward"]}, "no address or network"),
        ({"bed_names": {"a": "../b"}}, "cannot name a bed"),
    ],
)
def test_unsafe_settings_are_refused(flags, words):
    with pytest.raises(UserError, match=words):
        load_settings(None, **flags)


def test_hl7_is_off_and_then_for_this_machine_alone_until_senders_are_listed():
    def takes(host, **flags):
        return SenderRegistry(load_settings(None, **flags).hl7_senders).get(host).status.listed

    assert load_settings(None).hl7_port is None
    hosts = ["127.0.0.1", "::1", "192.0.2.7"]
    assert [takes(host, hl7_port=2575) for host in hosts] == [True, True, False]
    assert [takes(host, hl7_port=2575, hl7_senders=["192.0.2.0/24"]) for host in hosts] == [False, False, True]


def test_bed_names():
    names = {"icu^^4": "four", "HDU-1-2": "two", "9": "nine", "spare": ""}
    theirs = ["ICU^^4", "HDU^1^2", "HDU^2^2", "^^9", "HDU^1^9", "Bed 7", "Spare"]
    assert [resolve_bed(name, names) for name in theirs] == ["four", "two", "HDU-2-2", "nine", "HDU-1-9", "Bed_7", None]
    with pytest.raises(BedNameError):
        resolve_bed("Zimmer Ö", names)
