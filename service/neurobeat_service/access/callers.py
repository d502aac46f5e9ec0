"""Those who hold a token."""

import hashlib
from dataclasses import dataclass
from typing import Literal

from neurobeat_service.times import now_us

Role = Literal["viewer", "clinician", "feeder", "admin"]


@dataclass(frozen=True)
class Caller:
    """`id` is the token's. A feeder with no `beds` may send to any."""

    id: str
    name: str
    role: Role
    beds: frozenset[str] | None = None
    expires_us: int | None = None
    is_guessable: bool = False

    @property
    def has_expired(self) -> bool:
        return self.expires_us is not None and self.expires_us <= now_us()


def digest(secret: str) -> str:
    # The secrets that we make are random and long, so a slow hash would add nothing.
    return hashlib.sha256(secret.encode()).hexdigest()
