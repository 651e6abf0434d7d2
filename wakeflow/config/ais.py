"""Settings of the AIS matcher."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from wakeflow.config.base import Settings


def _listed(value: object) -> object:
    return [value] if isinstance(value, str) else value


class AisSettings(Settings):
    """Matching the ships to AIS reports."""

    files: Annotated[tuple[str, ...], BeforeValidator(_listed)] = Field(
        default=(), description="AIS files, folders or globs to match after a run. Empty: no matching."
    )
    position_sigma_m: float = Field(
        default=75.0,
        ge=5,
        le=5000,
        description="The usual distance between a ship and its fresh report, once shifted.",
    )
    max_distance_m: float = Field(
        default=1500.0,
        ge=10,
        le=20_000,
        description="The farthest a ship may be from where AIS says it is imaged.",
    )
    max_gap_minutes: float = Field(
        default=15.0,
        gt=0,
        le=240,
        description="Reports farther than this from the time of imaging are not used.",
    )
    coverage_km: float = Field(
        default=50.0,
        gt=0,
        le=1000,
        description="A ship with no report this near is without coverage, not unmatched.",
    )
    date_order: Literal["day-first", "month-first"] | None = Field(
        default=None, description="How to read dates like 01/02/2024 where the file does not show it."
    )
