"""What the small request bodies share."""

import re
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


def _storable(text: str) -> str:
    if re.search("[\x00-\x08\x0b\x0c\x0e-\x1f]", text):
        raise ValueError("Text cannot hold control characters")
    return text


Note = Annotated[str, Field(max_length=2000), AfterValidator(_storable)]
Label = Annotated[
    str, Field(min_length=1, max_length=64, description="A pseudonym, never a name."), AfterValidator(_storable)
]
