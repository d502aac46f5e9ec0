"""Writes HL7 as a monitor does, and sends it."""

import socket
from contextlib import contextmanager
from datetime import UTC, datetime

import hl7

ICP, ICP_MEAN = "153608^MDC_PRESS_INTRA_CRAN^MDC", "153611^MDC_PRESS_INTRA_CRAN_MEAN^MDC"
ART, LEAD_II = "150032^MDC_PRESS_BLD_ART^MDC", "131330^MDC_ECG_ELEC_POTL_II^MDC"
MMHG, MILLIVOLT = "266016^MDC_DIM_MMHG^MDC", "266418^MDC_DIM_MILLI_VOLT^MDC"
PATIENT = "Quillfeather"


def stamp(time_s, zone=UTC, offset="%z"):
    moment = datetime.fromtimestamp(time_s, zone)
    return moment.strftime(f"%Y%m%d%H%M%S{moment.microsecond // 1000:03}{offset}")


def numeric(code, value, unit=MMHG, place="1.1.1.1", status="R"):
    return f"OBX|1|NM|{code}|{place}|{value}|{unit}|||||{status}"


def waveform(code, stored, rate, scale=1, unit=MMHG, place=None):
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
    """Times are in s since 1970, or already written out."""
    start, end = (time if isinstance(time, str) else stamp(time) for time in (start, end))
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
    return b"\x0b" + text.encode() + b"\x1c\r"


class Link:
    def __init__(self, connection):
        self.connection, self._held = connection, b""

    def answer(self):
        """MSA's code, id and text, as the hl7 library reads them. None once the connection is closed."""
        while b"\x1c\r" not in self._held:
            if not (data := self.connection.recv(65536)):
                return None
            self._held += data
        whole, _, self._held = self._held.partition(b"\x1c\r")
        assert whole.startswith(b"\x0bMSH")
        assert PATIENT.encode() not in whole
        parsed = hl7.parse(whole[1:].decode())
        return tuple(parsed[f"MSA.F{number}"] for number in (1, 2, 3))

    def ask(self, text):
        self.connection.sendall(frame(text))
        return self.answer()


@contextmanager
def linked(port):
    with socket.create_connection(("127.0.0.1", port), timeout=90) as connection:
        yield Link(connection)
