"""Acknowledgements."""

import re
import secrets
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal

from neurobeat_streaming.readers.hl7.message import Segment

_ESCAPES = str.maketrans({"\\": "\\E\\", "|": "\\F\\", "^": "\\S\\", "&": "\\T\\", "~": "\\R\\"})
_LONGEST_FIELD = 227
# From HL7's table 0357.
_CONDITIONS = {"AE": "102^Data type error^HL70357", "AR": "207^Application internal error^HL70357"}


@dataclass(frozen=True)
class Answer:
    """AA: on disk, or of no use to us. AE: the message is at fault. AR: we cannot take it."""

    code: Literal["AA", "AE", "AR"]
    text: str = ""


def acknowledgement(header: Segment, answer: Answer) -> str:
    def theirs(index: int) -> str:
        return re.sub(r"[\x00-\x1f]", "", header.field(index)[:_LONGEST_FIELD])

    event = re.sub(r"\W", "", header.components(9, 2)[1])[:3]
    parties = [theirs(5) or "neurobeat", theirs(6), theirs(3), theirs(4)]
    sent = [f"{datetime.now(UTC):%Y%m%d%H%M%S%z}", "", f"ACK^{event}^ACK", secrets.token_hex(10)]
    text = answer.text.encode("ascii", "replace").decode().translate(_ESCAPES)
    segments = [
        ["MSH", "^~\\&", *parties, *sent, theirs(11) or "P", theirs(12) or "2.6"],
        ["MSA", answer.code, theirs(10), *([text] if text else [])],
    ]
    if answer.code in _CONDITIONS:
        segments.append(["ERR", "", "", _CONDITIONS[answer.code], "E", "", "", "", text])
    return "".join("|".join(fields) + "\r" for fields in segments)
