"""Whatever an allowed sender writes, each frame gets one acknowledgement, and none reports an internal error."""

import re
import socket

from hypothesis import given, settings
from hypothesis import strategies as st

from neurobeat_streaming.readers.hl7.mllp_frames import MllpDecoder
from tests.streaming.readers.test_hl7 import EDITS, PLAIN, edited
from tests.support.hl7 import PATIENT, mllp_connection


def test_any_bytes_are_answered(site, bed):
    @settings(max_examples=150)
    @given(EDITS, st.binary(max_size=12), st.binary(max_size=12))
    def check(edits, before, after):
        # An edit may join PID to the header, which an answer repeats. An edit of the bed would take another bed.
        text = edited(PLAIN.replace(PATIENT, "Nobody"), edits)
        text = re.sub(r"PV1\|[^\r\n]*", f"PV1||I|{bed}", text)
        stream = before + b"\x0b" + text.encode() + after + b"\x1c\r"
        with mllp_connection(site.port) as link:
            link.connection.sendall(stream)
            link.connection.shutdown(socket.SHUT_WR)
            answers = list(iter(link.read_ack, None))
        assert len(answers) == len(MllpDecoder().push(stream))
        assert not [text for code, _, text in answers if code not in ("AA", "AE", "AR") or "failed" in text]

    check()
