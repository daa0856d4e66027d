"""The base of every table in a profile or settings file."""

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """Immutable, and strict about names: a misspelt key is an error, not a silent default."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)
    # A field that was renamed keeps its stored spelling, as its alias.
    model_config |= ConfigDict(validate_by_name=True, serialize_by_alias=True)
