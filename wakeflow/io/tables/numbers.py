"""Numbers as people and spreadsheets write them."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from wakeflow.errors import InputError

_GROUPED = r"[-+]?[1-9]\d{0,2}(?:MARK\d{3})+"
_BLANKS = [
    "",
    "-",
    "--",
    "?",
    "na",
    "n/a",
    "#n/a",
    "nan",
    "nat",
    "null",
    "none",
    "unknown",
    "undefined",
    "\\n",
]


def tidy(cells: pd.Series) -> pd.Series:
    """Text without padding or a spreadsheet's text marks; missing where it says "no value"."""
    text = cells.astype("string[pyarrow]")
    if not text.str.isascii().all():
        text = text.str.replace("º", "°").str.normalize("NFKC")  # full-width digits, no-break spaces
    text = text.str.strip().str.replace(r"""^'|^="|"$""", "", regex=True)
    return text.mask(text.str.lower().isin(_BLANKS))


def plain_numbers(cells: pd.Series) -> np.ndarray | None:
    """The quick way: floats, if every cell is blank or in a programmer's spelling."""
    if pd.api.types.is_numeric_dtype(cells):
        return cells.to_numpy(float, na_value=np.nan)
    text = pa.array(cells.astype("string[pyarrow]"))
    try:
        return np.asarray(pc.cast(pc.if_else(pc.equal(text, ""), None, text), pa.float64()))
    except pa.ArrowInvalid:
        return None


def parse_angles(text: pd.Series) -> pd.Series:
    """Small numbers, in which any point or comma is the decimal mark. South and west are negative."""
    parts = _compact(text).str.upper().str.replace(",", ".").str.replace("°", "")
    unsigned = parts.str.replace(r"^[NSEW](\d[\d.]*)$|^(\d[\d.]*)[NSEW]$", r"\1\2", regex=True)
    return _floats(unsigned) * np.where(parts.str.contains("[SW]", na=False), -1, 1)


def parse_identifiers(text: pd.Series) -> pd.Series:
    """Whole numbers. One that a spreadsheet has rounded, such as 3.67556E+08, is unreadable."""
    digits = _compact(text).str.replace(r"[.,]0{1,2}$", "", regex=True)
    grouped = digits.str.fullmatch(_GROUPED.replace("MARK", "[.,]"), na=False)
    digits = digits.mask(grouped, digits.str.replace("[.,]", "", regex=True)).str.replace(",", ".")
    return _floats(digits.where(digits.str.fullmatch(r"\d+|\d\.\d{8,}[eE]\+?0?8", na=False)))


def parse_numbers(text: pd.Series, mark: str | None) -> pd.Series:
    """Numbers of any size, given the file's decimal mark. Without one, 1,234 could be either."""
    text = _compact(text)
    if mark is None:
        unsure = text[text.str.contains("[.,]", na=False) & text.str.fullmatch(r"[-+\d.,]+", na=False)]
        if len(unsure):
            raise InputError(
                f"line {unsure.index[0]}: {unsure.iloc[0]!r} could have a decimal mark or a thousands"
                " separator; save the numbers without thousands separators, or with 2 decimals"
            )
        return _floats(text)
    thousands = "." if mark == "," else ","
    grouped = text.str.fullmatch(_GROUPED.replace("MARK", f"[{thousands}]") + f"([{mark}]\\d*)?", na=False)
    text = text.mask(grouped, text.str.replace(thousands, "", regex=False))
    return _floats(text.str.replace(",", "."))


def decimal_mark(
    numbers: Iterable[pd.Series], angles: Iterable[pd.Series], separator: str | None
) -> str | None:
    """The decimal mark that a table's own values show, or None if they leave it open."""
    shown = {mark for text in angles for mark in ".," if text.str.contains(f"[{mark}]", na=False).any()}
    used = set()
    for text in map(_compact, numbers):
        for mark, other in (".,", ",."):
            last = text[text.str.fullmatch(f"[-+\\d.,]*[{mark}]\\d*([eE][-+]?\\d+)?", na=False)]
            used |= {mark} if len(last) else set()
            if not last.str.fullmatch(_GROUPED.replace("MARK", f"[{mark}]")).all():
                shown.add(mark)
            elif (last.str.count(f"[{mark}]") > 1).any():
                shown.add(other)
    if len(shown) == 1:
        return shown.pop()
    if used == {"."} and (shown or separator != ";"):
        return "."
    return None


def _compact(text: pd.Series) -> pd.Series:
    # Only spaces that group thousands or set off a sign or letter go: "55 30" is not 5530.
    text = text.str.replace("[−–]", "-", regex=True)
    for _ in range(2):
        text = text.str.replace(r"(\d)[ '’](\d{3})\b", r"\1\2", regex=True)
    return text.str.replace(r" +([^\d])|([^\d]) +", r"\1\2", regex=True)


def _floats(text: pd.Series) -> pd.Series:
    is_number = text.str.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", na=False)
    return pd.Series(plain_numbers(text.where(is_number).str.removeprefix("+")), text.index)
