"""Whatever a listed sender writes, each frame gets one answer, and none is a failure of ours."""

import re

from hypothesis import given, settings
from hypothesis import strategies as st

from neurobeat_streaming.readers.hl7.framing import Deframer
from tests.streaming.readers.test_hl7 import EDITS, PLAIN, edited
from tests.support.hl7 import frame, linked, message

LAST = message(0, kind="ADT^A01", key="last")


def test_any_bytes_are_answered(site, bed):
    @settings(max_examples=300)
    @given(EDITS, st.binary(max_size=12), st.binary(max_size=12))
    def check(edits, before, after):
        # Each edit of the bed's name would take a bed of the service.
        text = re.sub(r"PV1(.)[^\r\n]*", rf"PV1\1\1I\1{bed}", edited(PLAIN, edits))
        stream = before + b"\x0b" + text.encode() + after + b"\x1c\r"
        link.connection.sendall(stream + frame(LAST))
        answers = list(iter(link.answer, ("AA", "last", "Not used: only ORU R01 is stored.")))
        assert len(answers) == len(Deframer().push(stream))
        assert not [text for code, _, text in answers if code not in ("AA", "AE", "AR") or "failed" in text]

    with linked(site.port) as link:
        check()
