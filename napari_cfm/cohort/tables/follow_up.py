"""Finding the follow-up time and who died among a clinical table's columns."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_cfm.base.errors import CfmError
from napari_cfm.cohort.patients import examples
from napari_cfm.cohort.tables.columns import field_key
from napari_cfm.cohort.tables.feature_table import Feature, FeatureTable

MONTHS_PER = {"days": 12 / 365.25, "weeks": 12 * 7 / 365.25, "months": 1.0, "years": 12.0}
_TIMES = (
    "osmonths", "overallsurvivalmonths", "ostime", "osdays", "osyears", "overallsurvivaldays",
    "survivalmonths", "survivaldays", "survivalyears", "survivaltime", "timemonths", "timedays", "timeyears",
    "followupmonths", "followupdays", "followupyears", "months", "days", "years", "time",
)  # fmt: skip
_EVENTS = (
    "osstatus", "overallsurvivalstatus", "os", "osevent", "vitalstatus", "event", "death", "dead", "died",
    "deceased", "status",
)  # fmt: skip
_TO_DEATH = ("daystodeath", "deathdaysto")
_TO_LAST_CONTACT = ("daystolastfollowup", "lastcontactdaysto")
_OTHER_ENDPOINT = re.compile(r"(pf|df|rf|ef|dmf)[si]|dss|ttp|progress|recur|relaps|disease(free|specific)")
_ENDINGS = ("time", "months", "days", "years", "timemonths", "timedays"), ("", "status", "event", "ind")
_EVENT = r"(event|death|dead|deceased|died|recur(red|rence)|relapsed?|progress(ed|ion))"
_HAPPENED = re.compile(
    rf"yes|y|true|{_EVENT}( (or )?{_EVENT})*|(dead|deceased|died|death) (of|from|with|due|tumou?r) .+"
)
_DID_NOT = re.compile(
    rf"no|n|false|(alive|living|censored|lost to follow ?up)( .+)?|(no|not|non|without) {_EVENT}"
    rf"|({_EVENT}|disease|tumou?r|metastasis) ?free|no evidence of disease"
)


class FollowUp(NamedTuple):
    months: np.ndarray
    """NaN for a patient whose time or outcome is missing."""
    died: np.ndarray
    source: str


def follow_up(
    table: FeatureTable,
    time_column: str | None = None,
    event_column: str | None = None,
    unit: str | None = None,
) -> FollowUp:
    """Overall survival as cBioPortal, the GDC, Firehose and Xena name it, or the columns given."""
    if unit is not None and unit not in MONTHS_PER:
        raise CfmError(f"{unit!r} is not a unit of time. Choose days, weeks, months or years.")
    event = table.feature(event_column) if event_column else None
    time = table.feature(time_column) if time_column else None
    if event and not time:
        time = _partner(table, event, _ENDINGS[0])
    elif time and not event:
        event = _partner(table, time, _ENDINGS[1])
    event, time = event or _first(table, _EVENTS), time or _first(table, _TIMES)
    to_death, to_contact = _first(table, _TO_DEATH), _first(table, _TO_LAST_CONTACT)
    died = _outcomes(table, event) if event else None
    if time is None and died is not None and to_death and to_contact:
        time = Feature(
            f"{to_death.name} and {to_contact.name}", np.where(died == 1, to_death.values, to_contact.values)
        )
    if time is None or event is None or died is None:
        raise CfmError(
            f"{table.path}: no columns of survival time and status were recognised. "
            "Name them (--time-column, --event-column)."
        )
    if time.classes:
        raise CfmError(
            f"{table.path}: {time.name} holds text such as {time.classes[0]!r}. Name a column of numbers."
        )
    unit = unit or _unit_of(time.name)
    if unit is None:
        raise CfmError(
            f"{table.path}: the unit of {time.name} is unknown. Say days, months or years (--unit)."
        )
    usable = (time.values >= 0) & ~np.isnan(died)
    months = np.where(usable, time.values.astype(float) * MONTHS_PER[unit], np.nan)
    events = examples(
        sorted({text for text, own in zip(event.texts(), died, strict=True) if own == 1}), count=6
    )
    source = (
        f"Time is from {time.name}, in {unit}; status from {event.name}. An event is: {events or 'none'}."
    )
    if field_key(event.name) not in _EVENTS:
        source += " The results call its events deaths."
    return FollowUp(months, died == 1, source)


def _partner(table: FeatureTable, given: Feature, endings: Sequence[str]) -> Feature | None:
    """The other column of the same endpoint, as `PFI.time` is for `PFI`.

    Overall survival's cannot stand in.
    """
    key = field_key(given.name)
    stem = re.sub(f"({'|'.join((*_ENDINGS[0], *_ENDINGS[1]))})$", "", key)
    names = [stem + ending for ending in endings if stem and stem + ending != key]
    if not _OTHER_ENDPOINT.match(stem):
        return _first(table, names)
    plain = ("months", "days", "years", "time") if "time" in endings else ("event", "status")
    if (found := _first(table, [*names, *plain])) is None:
        raise CfmError(
            f"{table.path}: no column goes with {given.name}. Name both the time and the event column."
        )
    return found


def _first(table: FeatureTable, wanted: Sequence[str]) -> Feature | None:
    rows: dict[str, int] = {}
    for row, name in enumerate(table.names[:5000]):
        rows.setdefault(field_key(name), row)
    return next((table.feature(rows[key]) for key in wanted if key in rows), None)


def _unit_of(name: str) -> str | None:
    if re.fullmatch(r"(OS|DSS|DFI|PFI)\.time", name):  # TCGA's Clinical Data Resource
        return "days"
    return next((unit for unit in MONTHS_PER if unit[:-1] in name.casefold()), None)


def _outcomes(table: FeatureTable, event: Feature) -> np.ndarray:
    """1 for an event, 0 for a censored patient, NaN if missing."""
    outcomes = np.full(len(event.values), np.nan)
    for code in np.unique(event.values[~np.isnan(event.values)]):
        text = event.classes[int(code)] if event.classes else f"{code:g}"
        if (happened := _happened(text)) is None:
            raise CfmError(
                f"{table.path}: {event.name} holds {text!r}. "
                "Write 1 or dead for a death, and 0 or alive otherwise."
            )
        if (
            re.fullmatch(r"(is)?(censored|alive|living)", field_key(event.name))
            and len(text) < 6
            and happened
        ):
            raise CfmError(
                f"{table.path}: {text!r} under {event.name} could mean either outcome. "
                "Call the column 'event', with 1 for a death."
            )
        outcomes[event.values == code] = happened
    return outcomes


def _happened(text: str) -> bool | None:
    """None for a word that is not known, or that contradicts its number, as in cBioPortal's "1:DECEASED"."""
    if numbered := re.fullmatch(r"([01])(?:\s*[:=(-]\s*|\s+|$)(\D.*)?", text):
        happened = numbered[1] == "1"
        return None if numbered[2] and _happened(numbered[2]) == (not happened) else happened
    words = " ".join(re.findall(r"[^\W_]+", text.casefold()))
    return False if _DID_NOT.fullmatch(words) else True if _HAPPENED.fullmatch(words) else None
