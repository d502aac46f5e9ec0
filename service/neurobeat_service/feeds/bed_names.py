"""Mapping from a site's own name for a bed, which is a folder's name or an HL7 location, to a bed ID."""

import re
from collections.abc import Mapping

from neurobeat_streaming.core.stays.stay import BED_PATTERN
from neurobeat_streaming.readers.errors import quote_text


class BedNameError(ValueError):
    """A site's name for a bed cannot be made into a bed ID. The message says how to map it."""


def resolve_bed(site_name: str, bed_names: Mapping[str, str]) -> str | None:
    """Return the bed ID for a site's name, or None if `bed_names` (the flag --bed-name) leaves that bed out."""
    # The ward and the room stay in the ID, because every room may have a bed 1.
    components = [component for component in re.split(r"[\^&]", site_name) if component]
    default_id = re.sub(r"[\s/#:]+", "_", "-".join(components))
    by_folded_name = {name.casefold().rstrip("^"): bed for name, bed in bed_names.items()}
    for name in (site_name, default_id):
        if (bed := by_folded_name.get(name.casefold())) is not None:
            return bed or None
    if not re.fullmatch(BED_PATTERN, default_id):
        raise BedNameError(f"{quote_text(site_name)} cannot name a bed. Give it a name with --bed-name THEIRS=OURS.")
    return default_id
