"""Settings of the wake detectors."""

from typing import Literal

from pydantic import Field

from wakeflow.detection.paper.settings import PaperSettings
from wakeflow.settings import Settings


class WakeSettings(Settings):
    """How each ship's wake is found and measured."""

    method: Literal["auto", "paper", "graziano", "log-hough"] = Field(
        "auto", description="auto can say 'no wake'; the others are the paper's method and its baselines."
    )
    prior: Literal["gmc", "l1", "lp", "tv", "nuclear", "cauchy"] = Field(
        "gmc", description="The prior of the MAP estimate."
    )
    p: float = Field(0.5, gt=0, le=1, description="The exponent of the lp prior.")
    false_alarm_rate: float = Field(
        0.01, gt=0, lt=1, description="auto: the share of ships without a wake that may be given one."
    )
    max_speed_ms: float = Field(
        15.0, gt=0, le=50, description="The fastest ship. It bounds the apex search and sizes the tile."
    )
    tile_px: int | None = Field(
        None, ge=32, le=8192, description="The tile's width in image pixels. Default: from the geometry."
    )
    use_map: bool = Field(
        True, description="auto: false skips the MAP estimate and scores the plain transform, for comparison."
    )
    paper: PaperSettings = Field(
        default_factory=PaperSettings, description="The constants of paper, graziano and log-hough."
    )
