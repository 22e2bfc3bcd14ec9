"""What people add around a table's values: a row of units above them, and totals below or beside them."""

import re
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from napari_cfm.base.numbers import is_missing, is_unit, parse_number
from napari_cfm.base.tables import Table, column_key

_TOTAL = re.compile(
    r"(grand|sub|row|column)?totals?(counts?|reads|umis?)?|sums?|means?|averages?|avg|median|"
    r"summe|gesamt(summe|ergebnis)?|mittelwert|somme|moyenne|totale|suma|promedio|合计|总计|合計|平均|итого"
)
_SPREAD = re.compile(r"sd|std|st(an)?d(ard)?dev(iation)?|stdev|min(imum)?|max(imum)?")
_ROWS_LOOKED_AT = 30
MOST_SUMMARIES = 8


def _word(name: str) -> str:
    return column_key(name.partition("(")[0]) if len(name) < 40 else ""  # "Total (n = 6)"


def is_total(name: str) -> bool:
    """Whether it names a sum or a mean. Not `MAX`, which is a gene."""
    return bool(_TOTAL.fullmatch(_word(name)))


def is_summary(name: str) -> bool:
    """Whether it is what spreadsheets and Fiji call the rows that they add at the end."""
    return is_total(name) or bool(_SPREAD.fullmatch(_word(name)))


def left_out(names: Sequence[str]) -> list[str]:
    """The note that names them, if there are any."""
    return [f"Left out as units or totals: {', '.join(name[:40] for name in names[:8])}."] if names else []


def below_units(table: Table) -> tuple[Table, list[str]]:
    """The table without a row of units below its header, and that row, if there is one."""
    (line, first), *below = list(islice(table.numbered_rows(), _ROWS_LOOKED_AT)) or [(0, [])]
    if not below or any(np.isfinite(parse_number(cell)) for cell in first):
        return table, []
    over_numbers = [
        cell
        for at, cell in enumerate(first[:500])
        if not is_missing(cell) and any(np.isfinite(parse_number(cells[at])) for _, cells in below)
    ]
    is_labelled = column_key(first[0]) in ("", "id", "unit", "units")
    are_units = over_numbers and (is_labelled or 2 * sum(map(is_unit, over_numbers)) >= len(over_numbers))
    if are_units or not "".join(first).strip("-–—"):  # a dash stands for no unit
        return replace(table, header_line=line), first
    return table, []


def units_name(units: Sequence[str]) -> list[str]:
    """For `left_out`."""
    return [f"the row of {', '.join(list(dict.fromkeys(filter(None, units)))[:3])}"] if units else []


def closing_summaries(rows: Iterable[list[str]]) -> list[str]:
    """The names of the sums and means at the end. A word that repeats is a class, and no summary."""
    last, names = deque(rows, MOST_SUMMARIES), list[str]()
    while last and (name := next(filter(is_summary, last.pop()[:100]), None)):
        names.insert(0, name)
    return names if len(set(map(column_key, names))) == len(names) else []
