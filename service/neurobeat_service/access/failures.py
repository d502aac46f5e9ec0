"""Failed sign-ins, by address."""

import logging
import math
import time
from collections import OrderedDict
from dataclasses import dataclass

from neurobeat_service.access import limits

log = logging.getLogger(__name__)

_MINUTE_S = 60
# A gateway that repeats its revoked token is not guessing, and should go on hearing what is wrong.
_REPEATS_PER_GUESS = 10


@dataclass
class _Minute:
    ends_s: float
    weight: int = 0
    last_digest: str = ""

    @property
    def is_spent(self) -> bool:
        return self.weight >= limits.WRONG_TOKENS_PER_MINUTE * _REPEATS_PER_GUESS


class Failures:
    def __init__(self) -> None:
        self._minutes: OrderedDict[str, _Minute] = OrderedDict()
        self._proven: set[str] = set()

    def admit_guessable(self, address: str) -> bool:
        """Whether a right token that could have been guessed counts. It does from where it has been right before."""
        if not self.wait_s(address) and len(self._proven) < limits.ADDRESSES_REMEMBERED:
            self._proven.add(address)
        return address in self._proven or not self.wait_s(address)

    def wait_s(self, address: str) -> int:
        """How long the address still counts as guessing."""
        minute = self._minutes.get(address)
        return max(math.ceil(minute.ends_s - time.monotonic()), 0) if minute and minute.is_spent else 0

    def add(self, address: str, token_digest: str) -> None:
        minute = self._minutes.pop(address, None)
        if minute is None or minute.ends_s <= time.monotonic():
            minute = _Minute(time.monotonic() + _MINUTE_S)
        self._minutes[address], was_spent = minute, minute.is_spent
        minute.weight += 1 if token_digest == minute.last_digest else _REPEATS_PER_GUESS
        minute.last_digest = token_digest
        if minute.is_spent and not was_spent:
            log.warning("Too many wrong tokens came from %r.", address)
        if len(self._minutes) > limits.ADDRESSES_REMEMBERED:
            self._minutes.popitem(last=False)
