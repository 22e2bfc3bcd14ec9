"""Numbers as people and spreadsheets write them: decimal commas, thousands marks, signs, blanks."""

import math
import re
from collections.abc import Iterable
from typing import Literal

DecimalMark = Literal[".", ","]

_MISSING = {"", "na", "n/a", "nan", "null", "none", "<na>", "-", "--", "–", "—", ".", "?"}
_MISSING_WORDS = re.compile(r"\[(not |unknown|discrepancy|completed|pending).*\]")
_SPREADSHEET_ERROR = re.compile(r"#(n/a|nv|(div/0|value|num|ref|null|wert|zahl|bezug)!|name\?)")
_SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}([ \u00a0\u202f\u2009'’]\d{3})+([.,]\d*)?")
_PLAIN_SIGNS = {ord("−"): "-"} | {0xFEE0 + ord(sign): sign for sign in "0123456789+-.,"}  # full-width
_ACCOUNTANTS_MINUS = re.compile(
    r"\((\d+[.,]\d+)\)|(\d+[.,]\d+)-"
)  # not "(1)" or "1-", which are grades and notes
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_UNIT = re.compile(
    r"[(\[].+[)\]]|(in )?(%|percent|px|pix|pixels?|[cmµμun]m[²³23]?|microns?|micromet(er|re)s?"
    r"|[kmµμunp]g|[dmµμu]l|years?|yrs?|months?|weeks?|days?|hours?|counts?|reads|umis?|[tc]pm|[fr]pkm"
    r"|a\.?u\.?|units?|einheit|number|numeric|string)( ?/ ?[^\d\s]\S*)?",
    re.IGNORECASE,
)
_WRITTEN_WITH = {
    ".": re.compile(r"[+-]?(\d+|[1-9]\d{0,2}(,\d{3})+|(?=\.\d))(\.\d*)?([eE][+-]?\d+)?"),
    ",": re.compile(r"[+-]?(\d+|[1-9]\d{0,2}(\.\d{3})+|(?=,\d))(,\d*)?([eE][+-]?\d+)?"),
}


def is_missing(text: str) -> bool:
    """Whether a cell says "no value": blank, NA, `[Not Available]` and the like."""
    text = text.strip().lower()
    return text in _MISSING or bool(_MISSING_WORDS.fullmatch(text)) or is_spreadsheet_error(text)


def is_spreadsheet_error(text: str) -> bool:
    return text.startswith("#") and bool(_SPREADSHEET_ERROR.fullmatch(text.lower()))


def is_unit(text: str) -> bool:
    """Whether a cell says how a column is measured: "mm", "(years)", "ng/ml"."""
    return bool(_UNIT.fullmatch(text)) and not is_missing(text)


def _tidy(text: str) -> str:
    text = text.strip().translate(_PLAIN_SIGNS).removeprefix("'")
    if text.endswith((")", "-")) and (negative := _ACCOUNTANTS_MINUS.fullmatch(text)):
        text = f"-{negative[1] or negative[2]}"
    return re.sub(r"[ \u00a0\u202f\u2009'’]", "", text) if _SPACED_THOUSANDS.fullmatch(text) else text


def parse_number(text: str, decimal: DecimalMark = ".") -> float:
    """The finite number in a cell, else NaN. The other mark counts as decimal where it cannot group."""
    text = _tidy(text)
    for mark in (decimal, "," if decimal == "." else "."):
        if _WRITTEN_WITH[mark].fullmatch(text):
            value = float(text.replace("," if mark == "." else ".", "").replace(",", "."))
            return value if math.isfinite(value) else math.nan
    return math.nan


def reads_both_ways(text: str) -> bool:
    """Whether this is like 1,234: a thousand and more, or one and a bit."""
    return bool(_EITHER_WAY.fullmatch(text.strip().replace("−", "-")))


def proven_decimal_mark(cells: Iterable[str]) -> DecimalMark | None:
    """The mark that most of the numbers which can be read in one way only use; None if there are none."""
    points = commas = 0
    for cell in cells:
        if "." in cell or "," in cell:
            text = _tidy(cell)
            as_point, as_comma = (bool(_WRITTEN_WITH[mark].fullmatch(text)) for mark in ".,")
            points += as_point and not as_comma
            commas += as_comma and not as_point
            if abs(points - commas) > 500:
                break
    return None if points == commas == 0 else "." if points >= commas else ","
