"""The feeds that need no token: the watched folder and HL7."""

from ipaddress import ip_network
from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, Field, field_validator


class FeedSettings(BaseModel):
    """`bed_names` is keyed by a folder's name or an HL7 location. An empty name leaves that bed out."""

    watch: Path | None = None
    hl7_port: Annotated[int, Field(ge=0, le=65535)] | None = None
    hl7_host: str | None = None
    hl7_senders: list[str] = ["127.0.0.1", "::1"]
    bed_names: dict[str, str] = {}

    @field_validator("watch")
    @classmethod
    def _absolute_folder(cls, path: Path | None) -> Path | None:
        # Not resolved or checked: a share may be away just now.
        return path and path.expanduser().absolute()

    @field_validator("hl7_senders")
    @classmethod
    def _listed_senders(cls, given: list[str]) -> list[str]:
        senders = [sender for text in given for sender in text.replace(",", " ").split()]
        if not senders:
            raise ValueError("it lists nobody. Name each address that may send HL7")
        for sender in senders:
            try:
                ip_network(sender, strict=False)
            except ValueError:
                raise ValueError(f"{sender!r} is no address or network, such as 10.1.2.3 or 10.1.2.0/24") from None
        return senders

    @field_validator("bed_names")
    @classmethod
    def _bed_ids(cls, names: dict[str, str]) -> dict[str, str]:
        for bed in filter(None, names.values()):
            # Here, since it brings in the numerical code.
            from neurobeat_streaming.core.stays.stay import check_bed_name

            check_bed_name(bed)
        return names
