"""The columns that a caller wants, and finding them under the names that people give them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from wakeflow.errors import InputError

# Any other unit stays part of the name, so that "speed (km/h)" is never taken for knots.
_PLAIN_UNITS = re.compile(
    r"[\s_(\[]+(°|deg|degrees?|decimal degrees|dd|wgs ?84|utc|gmt|kn|kts?|knots|px|pixels?)[)\]]?\s*$"
)


@dataclass(frozen=True)
class Column:
    """A column, found by its name or else its first alias present, ignoring case and punctuation."""

    name: str
    kind: Literal["text", "number", "angle", "identifier", "time"]
    """An angle is a number under 1,000, which may carry a hemisphere. An identifier is a whole number."""
    aliases: tuple[str, ...] = ()
    required: bool = False


LON = Column("lon", "angle", ("longitude", "long", "lng"))
LAT = Column("lat", "angle", ("latitude",))


@lru_cache(maxsize=1024)
def plain_name(heading: str) -> str:
    """A heading without case, punctuation or a harmless unit."""
    return re.sub(r"[\W_]+", "", _PLAIN_UNITS.sub("", heading.strip().casefold()))


def locate(columns: Sequence[Column], headings: Sequence[str]) -> dict[str, int]:
    """The position of each wanted column that is among the headings."""
    names = [plain_name(heading) for heading in headings]
    found = {}
    for column in columns:
        spellings = (plain_name(spelling) for spelling in (column.name, *column.aliases))
        if (name := next((name for name in spellings if name in names), None)) is not None:
            found[column.name] = names.index(name)
    return found


def check_headings(columns: Sequence[Column], found: Sequence[str], headings: Sequence[str]) -> None:
    """Refuse a table that lacks a required column, or has a wanted one twice."""
    missing = [column.name for column in columns if column.required and column.name not in found]
    if missing or not found:
        wanted = " or ".join(missing or [column.name for column in columns])
        listed = ", ".join(repr(heading[:30]) for heading in headings[:12])
        raise InputError(f"no column named {wanted}; its columns are {listed or 'missing'}")
    names = [plain_name(heading) for heading in headings]
    for name, position in locate(columns, headings).items():
        if names.count(names[position]) > 1:
            raise InputError(f"two columns are named {headings[position]!r}; keep only one for {name}")
