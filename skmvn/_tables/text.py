"""Why a column that should hold numbers was read as text."""

import re

import numpy as np

from skmvn._core.typing import Array

_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_DATE = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?"
#: A number that may have a sign of inequality or commas, but no leading zero as in "007".
_MEASUREMENT = r"\s*[<>≤≥]?=?\s*[-+]?(?!0\d)(\d[\d,.]*|\.\d+)([eE][-+]?\d+)?\s*"
_NO_NUMBER = "That is no plain number. Correct it, or if it marks a missing value drop the row."
#: For each way in which a cell can keep a column from being numbers, the remedy. The first that
#: any cell shows is the one reported.
_CAUSES = {
    r"\s*[<>≤≥]=?\s*[-+]?[\d.,]+\s*": "That is a limit: keep its number, and if it belongs to y, "
    "mark the row in the argument censored of fit.",
    r"\s*[-+]?\d[\d. ]*,[\d,.]*\d\s*": "The comma makes it text: read the file with decimal=',', "
    "or with thousands=','.",
    _DATE: "Convert dates with pandas.to_datetime.",
}
#: With fewer distinct values, whole numbers in text are taken as the names of classes.
_MOST_CLASSES = 10
#: The share of the rows that must be numbers for the column to be taken as one of numbers.
_MIN_NUMERIC_SHARE = 0.8


def _matches(pattern: str, cells: list[str]) -> Array:
    return np.array([re.fullmatch(pattern, cell) is not None for cell in cells])


def _distinct(cells: Array) -> tuple[list[str], Array, Array]:
    """The distinct cells as text, with the first row and the count of each."""
    import pandas as pd

    codes, distinct = pd.factorize(cells)
    rows = np.flatnonzero(codes >= 0)
    _, first, counts = np.unique(codes[rows], return_index=True, return_counts=True)
    return [str(cell) for cell in distinct], rows[first], counts


def explain_text(cells: Array) -> tuple[int, str]:
    """Return the row of the cell that best shows why a column is text, and the remedy."""
    texts, rows, counts = _distinct(cells)
    for pattern, remedy in _CAUSES.items():
        is_cause = _matches(pattern, texts)
        if is_cause.any():
            return rows[np.argmax(is_cause)], remedy
    is_number = _matches(rf"\s*{_NUMBER}\s*", texts)
    if not is_number.all():
        is_mostly_numbers = counts @ is_number >= counts.sum() / 2
        remedy = _NO_NUMBER if is_mostly_numbers else "It must be numbers."
        return rows[np.argmin(is_number)], remedy
    # Every cell spells a number. Point to one with spaces around it, or else to one that is text.
    is_padded = ~_matches(_NUMBER, texts)
    is_text = [isinstance(cells[row], str | bytes) for row in rows]
    row = rows[np.argmax(is_padded if is_padded.any() else is_text)]
    return row, "The numbers are stored as text: convert them with pandas.to_numeric."


def looks_like_numbers(cells: Array) -> bool:
    """Whether text is measurements or dates, and not labels such as "clay", "3" or "007"."""
    texts, _, counts = _distinct(cells)
    is_number = _matches(_MEASUREMENT, texts) | _matches(_DATE, texts)
    if counts @ is_number < _MIN_NUMERIC_SHARE * counts.sum():
        return False
    if len(texts) > _MOST_CLASSES:
        return True
    is_integer = _matches(r"-?\d+", texts)
    return bool(np.any(is_number & ~is_integer))


def spelling_key(label: object) -> object:
    """Return a key that labels share if they differ only in case or in spaces."""
    return "".join(label.split()).casefold() if isinstance(label, str) else label
