"""Keep users' text from running as a formula when a CSV file is opened in a spreadsheet."""

import pandas as pd

_FORMULA_AT_START = r"^(?=\s*[=+\-@]|[\t\r\n])"
# A spreadsheet that is set to semicolons starts a cell after each.
_FORMULA_WITHIN = r"(?<=[;\r\n])(?=[ \"]*[=+\-@])"


def without_formulas(table: pd.DataFrame) -> pd.DataFrame:
    """A copy with an apostrophe before whatever would start a formula."""
    safe = table.copy()
    for column in safe.select_dtypes(["object", "string"]):
        text = safe[column].astype("string[python]")
        for pattern in (_FORMULA_AT_START, _FORMULA_WITHIN):
            text = text.str.replace(pattern, "'", regex=True)
        safe[column] = text
    return safe
