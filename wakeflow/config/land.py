"""Settings of the land mask."""

from pydantic import Field

from wakeflow.config.base import Settings


class LandSettings(Settings):
    """What is left out as land."""

    mask: str = Field(
        default="coastline",
        min_length=1,
        description="coastline (offline), none, or a file of land polygons or of non-zero land pixels.",
    )
    buffer_m: float | None = Field(
        default=None,
        ge=0,
        le=50_000,
        description="Sea left out around land. Empty: 100 for the coastline, 0 for a file.",
    )
