"""What a matching found, and how the wakes' headings and speeds compare with AIS."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from wakeflow.io.tables.read import Unreadable

MATCHED, UNMATCHED, NO_COVERAGE, NOT_LOCATED = "matched", "unmatched", "no_coverage", "not_located"
COMPARED_COLUMNS = [
    "ais_status",
    "ais_course_deg",
    "ais_speed_ms",
    "heading_deg",
    "heading_sigma_deg",
    "speed_ms",
    "speed_sigma_ms",
]

# Slower than this, the course over ground is mostly drift.
_UNDER_WAY_MS = 1.0


@dataclass(frozen=True)
class Errors:
    """Wake measurements minus AIS."""

    count: int
    median_absolute: float
    ninetieth_percentile: float
    bias: float
    """The median, with its sign."""
    within_two_sigma: float

    def describe(self, unit: str) -> str:
        return (
            f"median {self.median_absolute:.2f}{unit}, 90% under {self.ninetieth_percentile:.2f}{unit},"
            f" bias {self.bias:+.2f}{unit}, {self.within_two_sigma:.0%} within 2 sigma ({self.count:,} ships)"
        )


@dataclass(frozen=True)
class AisSummary:
    """Counts of ships by ``ais_status``, and the errors where a matched ship has a wake."""

    matched: int
    unmatched: int
    no_coverage: int
    not_located: int
    heading_errors_deg: Errors | None
    speed_errors_ms: Errors | None
    reports: int
    unreadable: Unreadable

    def __str__(self) -> str:
        lines = [
            f"AIS: read {self.reports:,} reports",
            f"Ships: {self.matched:,} matched, {self.unmatched:,} with no AIS match,"
            f" {self.no_coverage:,} with no AIS coverage",
        ]
        if self.not_located:
            lines[-1] += f", {self.not_located:,} without a time or position"
        for name, errors, unit in (
            ("Heading", self.heading_errors_deg, "°"),
            ("Speed", self.speed_errors_ms, " m/s"),
        ):
            lines.append(
                f"{name} error against AIS: {errors.describe(unit) if errors else 'nothing to compare'}"
            )
        if self.unreadable.count:
            lines.append(
                f"Unreadable rows left out: {self.unreadable.count:,}. The first: {self.unreadable.first}"
            )
        return "\n".join(lines)


def summarise(ships: pd.DataFrame, n_reports: int, unreadable: Unreadable) -> AisSummary:
    """From the ships' ``COMPARED_COLUMNS``."""
    under_way = ships[ships["ais_speed_ms"] >= _UNDER_WAY_MS]
    turn_deg = (under_way["heading_deg"] - under_way["ais_course_deg"] + 180) % 360 - 180
    counts = ships["ais_status"].value_counts()
    return AisSummary(
        matched=int(counts.get(MATCHED, 0)),
        unmatched=int(counts.get(UNMATCHED, 0)),
        no_coverage=int(counts.get(NO_COVERAGE, 0)),
        not_located=int(counts.get(NOT_LOCATED, 0)),
        heading_errors_deg=_errors(turn_deg, ships["heading_sigma_deg"]),
        speed_errors_ms=_errors(ships["speed_ms"] - ships["ais_speed_ms"], ships["speed_sigma_ms"]),
        reports=n_reports,
        unreadable=unreadable,
    )


def _errors(differences: pd.Series, sigmas: pd.Series) -> Errors | None:
    differences = differences.dropna()
    if differences.empty:
        return None
    sizes = differences.abs()
    median, ninetieth = np.quantile(sizes, [0.5, 0.9]).tolist()
    covered = float((sizes <= 2 * sigmas[sizes.index]).mean())
    return Errors(len(sizes), median, ninetieth, float(differences.median()), covered)
