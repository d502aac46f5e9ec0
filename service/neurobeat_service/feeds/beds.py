"""Which bed a site's own name means."""

import re
from collections.abc import Mapping

from neurobeat_streaming.core.stays.stay import BED_PATTERN
from neurobeat_streaming.readers.errors import quoted


class BedNameError(ValueError):
    """Its message says how to name the bed."""


def bed_for(theirs: str, names: Mapping[str, str]) -> str | None:
    """`theirs` is a folder's name or an HL7 location. None if the site leaves that bed out."""
    parts = [part for part in re.split(r"[\^&]", theirs) if part]
    # Ward and room stay in the name, since every room may have a bed 1.
    ours = re.sub(r"[\s/#:]+", "_", "-".join(parts))
    folded = {label.casefold().rstrip("^"): bed for label, bed in names.items()}
    for label in (theirs, ours):
        if (bed := folded.get(label.casefold())) is not None:
            return bed or None
    if not re.fullmatch(BED_PATTERN, ours):
        raise BedNameError(f"{quoted(theirs)} cannot name a bed. Give it a name with --bed-name THEIRS=OURS.")
    return ours
