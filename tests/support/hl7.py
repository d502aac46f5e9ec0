"""Builders of HL7 v2 messages like those of a bedside monitor, and an MLLP client that sends them."""

import socket
from contextlib import contextmanager
from datetime import UTC, datetime

import hl7

ICP, ICP_MEAN = "153608^MDC_PRESS_INTRA_CRAN^MDC", "153611^MDC_PRESS_INTRA_CRAN_MEAN^MDC"
ART, LEAD_II = "150032^MDC_PRESS_BLD_ART^MDC", "131330^MDC_ECG_ELEC_POTL_II^MDC"
MMHG, MILLIVOLT = "266016^MDC_DIM_MMHG^MDC", "266418^MDC_DIM_MILLI_VOLT^MDC"
PATIENT = "Quillfeather"


def hl7_timestamp(time_s, zone=UTC, offset="%z"):
    """Format a time in seconds since 1970 as an HL7 timestamp with milliseconds."""
    moment = datetime.fromtimestamp(time_s, zone)
    return moment.strftime(f"%Y%m%d%H%M%S{moment.microsecond // 1000:03}{offset}")


def numeric(code, value, unit=MMHG, place="1.1.1.1", status="R"):
    """Return the OBX segment of one numeric value."""
    return f"OBX|1|NM|{code}|{place}|{value}|{unit}|||||{status}"


def waveform(code, stored, rate, scale=1, unit=MMHG, place=None):
    """Return the OBX segments of a waveform block: its samples, rate, resolution and invalid value."""
    place = place or f"1.1.1.{code.partition('^')[0]}"
    return "\r".join(
        [
            f"OBX|1|NA|{code}|{place}|{'^'.join(map(str, stored))}||||||R",
            f"OBX|2|NM|0^MDC_ATTR_SAMP_RATE^MDC|{place}.1|{rate}|264640^MDC_DIM_HZ^MDC|||||R",
            f"OBX|3|NM|2327^MDC_ATTR_NU_MSMT_RES^MDC|{place}.2|{scale}|{unit}|||||R",
            f"OBX|4|NM|196660^MDC_EVT_INOP^MDC|{place}.3|32767||||||R",
        ]
    )


def message(start, *rows, end="", bed="ICU^^4", kind="ORU^R01^ORU_R01", key="7", sent=None, mode="P"):
    """Return a message with these OBX segments. Times are seconds since 1970, or HL7 timestamps."""
    start, end = (time if isinstance(time, str) else hl7_timestamp(time) for time in (start, end))
    return "\r".join(
        [
            f"MSH|^~\\&|MONITOR|WARD|||{start if sent is None else sent}||{kind}|{key}|{mode}|2.6",
            f"PID|||{PATIENT}77||{PATIENT}^Zebedee||19500101",
            f"PV1||I|{bed}",
            f"OBR|1||1|CONTINUOUS WAVEFORM|||{start}|{end}",
            *rows,
            "",
        ]
    )


def frame(text):
    """Wrap a message in an MLLP frame."""
    return b"\x0b" + text.encode() + b"\x1c\r"


class MllpClient:
    """A client that sends HL7 messages and reads their acknowledgements."""

    def __init__(self, connection):
        self.connection = connection
        self._buffer = b""

    def read_ack(self):
        """Return the code, message ID and text of the next acknowledgement, or None if the connection is closed."""
        while b"\x1c\r" not in self._buffer:
            if not (data := self.connection.recv(65536)):
                return None
            self._buffer += data
        ack, _, self._buffer = self._buffer.partition(b"\x1c\r")
        assert ack.startswith(b"\x0bMSH")
        assert PATIENT.encode() not in ack
        parsed = hl7.parse(ack[1:].decode())
        return tuple(parsed[f"MSA.F{number}"] for number in (1, 2, 3))

    def send(self, text):
        """Send a message, and return its acknowledgement."""
        self.connection.sendall(frame(text))
        return self.read_ack()


@contextmanager
def mllp_connection(port):
    """Connect to an MLLP server on the loopback address, and yield the client."""
    with socket.create_connection(("127.0.0.1", port), timeout=90) as connection:
        yield MllpClient(connection)
