"""The base of every stage's settings."""

from pydantic import BaseModel, ConfigDict


class Settings(BaseModel):
    """Immutable, and strict about unknown keys. Field descriptions become the template's comments."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
