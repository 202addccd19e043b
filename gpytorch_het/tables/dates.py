"""Reading dates and times, as objects or as people type them, whatever the locale."""

import datetime
import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from gpytorch_het.tables.parsing import to_ascii_width

DATE_REMEDY = (
    "Write it as 2026-03-01 or 1 Mar 2026, or give the order of day and month, as with "
    "read_table(..., dayfirst=True)."
)

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), start=1)
    for length in (3, len(name))
} | {"sept": 9}

_WEEKDAY = r"((mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\.?,? )?"
_DAY = r"(?P<day>\d\d?)(st|nd|rd|th)?"
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})"
_YEAR = r"(?P<year>\d{4})"
_GAP = r"[ ,./-]{0,2}"
_TIME = (
    r"((,? |,? at |t|:)(?P<hour>\d\d?)(?=:| ?[ap])"
    r"(:(?P<minute>\d\d)(:(?P<second>\d\d([.,]\d+)?))?)?( ?(?P<half>[ap])\.?m\.?)?"
    r" ?(z|utc|gmt|(?P<offset>[+-]\d\d(:?\d\d)?))?)?"
)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ].+)?|\d{8}T\d{4}.*")
# The year has four digits in all of these, since 24-Mar-26 may also be in 2024.
_FIXED_ORDER_DATES = [
    re.compile(_WEEKDAY + date + _TIME)
    for date in (
        rf"{_YEAR}(?P<mark>[/.-])(?P<month>\d\d?)(?P=mark){_DAY}",
        rf"{_YEAR}年(?P<month>\d\d?)月{_DAY}日",
        rf"{_DAY}( of)?{_GAP}{_MONTH}{_GAP}{_YEAR}",
        rf"{_MONTH}{_GAP}{_DAY}[ ,./-]{{1,2}}{_YEAR}",
        rf"{_YEAR}{_GAP}{_MONTH}{_GAP}{_DAY}",
    )
]
# As C's ctime writes it: Tue Mar 10 09:00:00 2026.
_FIXED_ORDER_DATES.append(re.compile(rf"{_WEEKDAY}{_MONTH} {_DAY}{_TIME} {_YEAR}"))
# The day and the month may be the other way round.
_EITHER_ORDER_DATE = re.compile(
    rf"{_WEEKDAY}(?P<day>\d\d?)(?P<mark>[/.-] ?)(?P<month>\d\d?)(?P=mark){_YEAR}{_TIME}"
)
# Further texts that are recognised as dates or times, so that they do not become labels.
_OTHER_DATE = re.compile(
    r"\d{1,4}([/.-])\d\d?\1\d{1,4}(\W.*)?"  # 1/3/26
    r"|(\d\d|\d\d?:\d\d):[0-5]\d"  # 14:30 or 9:30:15
    r"|\d\d?:\d\d ?[ap]m"  # 2:30 pm
    rf"|\d\d?({'|'.join(_MONTHS)})\d\d"  # 10Mar26
    rf"|(\d\d?\W+)?({'|'.join(_MONTHS)})\W+(\d\d?\W+)?\d\d+"
    r"(\W+\d\d?:\d\d.*)?"  # 24-Mar-26 14:30
)
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


def is_date(cell: Any) -> bool:
    """Return whether a cell is a date or looks like one, even if it cannot be read for certain."""
    if not isinstance(cell, str):
        return isinstance(cell, datetime.date)
    text = to_ascii_width(cell).lower()
    patterns = [_OTHER_DATE, _EITHER_ORDER_DATE, *_FIXED_ORDER_DATES]
    return _read_fixed_order(cell) is not None or any(each.fullmatch(text) for each in patterns)


def days_since_epoch(cells: Iterable[Any], dayfirst: bool | None = None) -> dict[Any, float]:
    """Return the days since 1970 of those cells of one column that are dates for certain.

    The cells are from `as_cell`. A time with no zone counts as UTC. 01/03/2026 is read if
    ``dayfirst`` gives the order of day and month, or just one suits all the cells written like it.
    """
    distinct = set(cells)
    times = {cell: _read_fixed_order(cell) for cell in distinct}
    by_mark: dict[str, dict[str, re.Match[str]]] = defaultdict(dict)
    for cell in distinct:
        match = isinstance(cell, str) and _EITHER_ORDER_DATE.fullmatch(to_ascii_width(cell).lower())
        if match:
            by_mark[match["mark"]][cell] = match
    if not _may_be_half_converted(distinct):
        for matches in by_mark.values():
            times |= _read_either_order(matches, dayfirst)
    day = datetime.timedelta(days=1)
    return {
        cell: (time.replace(tzinfo=time.tzinfo or datetime.UTC) - _EPOCH) / day
        for cell, time in times.items()
        if time is not None
    }


def _may_be_half_converted(cells: Iterable[Any]) -> bool:
    """Return whether all date objects among ``cells`` could have their day and month swapped.

    A spreadsheet that expects the other order converts 01/03/2026 wrongly, and leaves 24/03/2026
    as text.
    """
    dates = [cell for cell in cells if isinstance(cell, datetime.date)]
    return all(date.day <= 12 for date in dates) and any(date.day != date.month for date in dates)


def _read_fixed_order(cell: Any) -> datetime.datetime | None:
    """Return the time in a date object, or in a text whose form shows which part is the month."""
    if isinstance(cell, datetime.datetime):
        return cell
    if isinstance(cell, datetime.date):
        return datetime.datetime.combine(cell, datetime.time())
    if not isinstance(cell, str):
        return None
    text = to_ascii_width(cell)
    if _ISO_DATE.fullmatch(text):
        try:
            return datetime.datetime.fromisoformat(text)
        except ValueError:
            pass  # it may end in a time such as 2:30 pm
    for pattern in _FIXED_ORDER_DATES:
        if match := pattern.fullmatch(text.lower()):
            month = _MONTHS.get(match["month"]) or int(match["month"])
            return _to_datetime(match, month, int(match["day"]))
    return None


def _read_either_order(
    matches: dict[str, re.Match[str]], dayfirst: bool | None
) -> dict[str, datetime.datetime | None]:
    """Return the time in each text such as 01/03/2026, or None where the order stays in doubt."""
    readings = {}
    for cell, match in matches.items():
        first, second = int(match["day"]), int(match["month"])
        readings[cell] = (_to_datetime(match, second, first), _to_datetime(match, first, second))
    needs_day_first = any(pair[0] and not pair[1] for pair in readings.values())
    needs_month_first = any(pair[1] and not pair[0] for pair in readings.values())
    if dayfirst is None and needs_day_first != needs_month_first:
        dayfirst = needs_day_first
    if dayfirst is not None:
        return {cell: pair[0 if dayfirst else 1] for cell, pair in readings.items()}
    return {cell: pair[0] if pair[0] == pair[1] else None for cell, pair in readings.items()}


def _to_datetime(match: re.Match[str], month: int, day: int) -> datetime.datetime | None:
    """Return this day in the year and at the time of ``match``, or None if there is no such."""
    hour = int(match["hour"] or 0)
    if match["half"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + (12 if match["half"] == "p" else 0)
    time = f"{hour:02}:{match['minute'] or '00'}:{match['second'] or '00'}{match['offset'] or ''}"
    try:
        return datetime.datetime.fromisoformat(f"{match['year']}-{month:02}-{day:02}T{time}")
    except ValueError:
        return None
