"""Text that a spreadsheet must not run."""

import re

_SIGN = "[=+@\\-\uff1d\uff0b\uff20\uff0d]"
# A spreadsheet that expects another separator starts a new cell there, whatever the quotes say.
_FORMULA = re.compile(rf'^(?=\s*{_SIGN}|[\t\r])|(?<=[;\t\r\n])(?="?{_SIGN})')


def as_text(cell: str) -> str:
    return _FORMULA.sub("'", cell)
