"""How often to look for new scenes, which ships deserve an alert, and where alerts go."""

from typing import Self

from pydantic import Field, field_validator, model_validator

from wakeflow.config.base import Settings


class AlertRule(Settings):
    """A ship raises an alert when it meets every condition that is set."""

    name: str = Field(
        default="ship", min_length=1, description="Names the rule in alerts and is part of their ids."
    )
    area: tuple[float, float, float, float] | str | None = Field(
        default=None, description="West, south, east, north in degrees, WKT, or a vector file."
    )
    min_speed_ms: float | None = Field(default=None, ge=0, description="Lowest measured speed.")
    max_speed_ms: float | None = Field(default=None, ge=0, description="Highest measured speed.")
    min_wake_score: float | None = Field(default=None, description="Lowest score of a wake that was found.")
    min_length_m: float | None = Field(default=None, ge=0, description="Shortest hull.")
    no_ais_match: bool = Field(
        default=False, description="Only ships that AIS covers but does not account for."
    )
    ignore_flags: tuple[str, ...] = Field(
        default=(), description="Detections with any of these flags raise nothing."
    )

    @model_validator(mode="after")
    def _can_be_met(self) -> Self:
        if self.max_speed_ms is not None and self.max_speed_ms < (self.min_speed_ms or 0):
            raise ValueError(f"rule {self.name!r}: max_speed_ms is below min_speed_ms")
        return self


class MonitorSettings(Settings):
    """Used by `wakeflow monitor` only."""

    interval_s: float = Field(default=900, gt=0, description="Pause between rounds.")
    lookback_days: float = Field(
        default=7, gt=0, le=3650, description="How late a STAC scene, or a scene's AIS, may arrive."
    )
    settle_s: float = Field(
        default=60,
        ge=0,
        description="A product in a folder is left alone until it has not changed for this long.",
    )
    rules: tuple[AlertRule, ...] = Field(
        default=(), description="Alert rules, each with a name and conditions."
    )
    webhook: str | None = Field(
        default=None, repr=False, description="URL that gets each alert as a JSON POST."
    )
    webhook_headers: dict[str, str] = Field(
        default={}, repr=False, description="Headers sent to the webhook."
    )
    alerts_file: str | None = Field(
        default=None, description="Local JSON Lines file that alerts are appended to."
    )
    state: str | None = Field(
        default=None,
        description="Folder or URL for the status and what was sent. Unset: monitor/ in the catalogue.",
    )
    json_logs: bool = Field(default=False, description="Log one JSON object a line.")

    @field_validator("webhook")
    @classmethod
    def _is_http(cls, url: str | None) -> str | None:
        if url and not url.startswith(("http://", "https://")):
            raise ValueError("the webhook must be an http:// or https:// URL")
        return url or None

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        names = [rule.name for rule in self.rules]
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"each rule needs its own name; {repeated[0]!r} is used twice")
        return self
