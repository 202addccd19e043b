"""The rows of a CSV or TSV file, in any encoding and with any common separator."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from contextlib import suppress
from typing import Any

import chardet

from gpytorch_het.runtime.warnings import DataWarning, warn
from gpytorch_het.table_files.rows import (
    Row,
    read_text,
    require_few_cells,
)

# The comma is last, so that it loses a tie: it may be a decimal comma.
_SEPARATORS = "\t;|,"
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t]*(?=\r|\n)', re.I)
_SAMPLED_ROWS = 200
# The code pages in which spreadsheets save. The first is by far the commonest.
_LATIN_CODE_PAGES = ["cp1252", "cp1250", "cp1254", "mac-roman"]
_OTHER_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "big5"]
# A guess is clearly the best if it has this many times the confidence of another.
_CLEAR_LEAD = 2
_NON_ASCII_CELL = re.compile(rb'(?<![^,;\t\r\n"])[^,;\t\r\n"\x80-\xff]*+[\x80-\xff][^,;\t\r\n"]*')


def decode(content: bytes, encoding: str | None = None) -> str:
    """Return the text of a file. By default its encoding is detected."""
    try:
        text = content.decode(encoding or _detected_encoding(content))
    except LookupError:
        raise ValueError(
            f'{encoding!r} is no known encoding. Name one such as encoding="cp1252".'
        ) from None
    except UnicodeError as error:
        raise ValueError(
            f"It cannot be read as text ({error}). Save it as CSV UTF-8 or xlsx, or name its "
            'encoding, as with encoding="cp1252".'
        ) from None
    return text.removeprefix("\ufeff")


def _detected_encoding(content: bytes) -> str:
    """Return the encoding of a text, with a warning if it is a guess between code pages."""
    if b"\0" in content[:1000] or content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        found = chardet.detect(content)["encoding"] or ""
        if found.lower().startswith(("utf-16", "utf-32")):
            return found
    with suppress(UnicodeError):
        content.decode("utf-8")
        return "utf-8"
    if b"\0\0" in content:
        return "utf-8"  # it is no text, as decoding it will say

    # The numbers of a table would drown the few words that show its language.
    words = dict.fromkeys(_NON_ASCII_CELL.findall(content))
    sample, code_pages = b" ".join(words), _LATIN_CODE_PAGES + _OTHER_CODE_PAGES
    guesses = chardet.detect_all(sample, ignore_threshold=True, include_encodings=code_pages)
    scores = {
        codecs.lookup(guess["encoding"]).name: guess["confidence"]
        for guess in guesses
        if guess["encoding"] and _is_plausible(sample, guess["encoding"])
    }
    usual = code_pages[0]
    scores[usual] = _CLEAR_LEAD * scores.get(usual, 0)
    best = max(scores, key=scores.__getitem__)
    texts = {name: sample.decode(name, "replace") for name in scores}
    rivals = (scores[name] for name in scores if texts[name] != texts[best])
    if texts[best] != texts[usual] and _CLEAR_LEAD * max(rivals) > scores[best]:
        warn(
            f"The file does not say its encoding, and is read as {best}, which gives "
            f"{texts[best][:40]!r}. If that is garbled, name the right one, as with "
            'encoding="cp1252".',
            DataWarning,
        )
    return best


def _is_plausible(sample: bytes, encoding: str) -> bool:
    """Return whether a code page is Latin, or gives whole words. In Big5, °C is one character."""
    is_latin = codecs.lookup(encoding).name in _LATIN_CODE_PAGES
    return is_latin or bool(re.search(r"[^\0-\x7f]{2}", sample.decode(encoding, "replace")))


def read_delimited(text: str, separator: str | None) -> tuple[list[Row], str]:
    """Return the rows of a text, and its separator, which by default is detected."""
    if declared := _SEPARATOR_LINE.match(text):  # a spreadsheet does not show this line
        text = text[declared.end() :].removeprefix("\r").removeprefix("\n")
        separator = separator or declared[1]
    separator = separator or max(_SEPARATORS, key=lambda each: _num_even_rows(text, each))
    rows, number, num_cells = [], 0, 0
    try:
        for number, fields in enumerate(_reader(text, separator, strict=True), start=1):
            require_few_cells(num_cells := num_cells + len(fields))
            cells = [read_text(field) for field in fields]
            if any(cells):
                rows.append(Row(number, cells))
    except csv.Error as error:
        raise ValueError(
            f"Row {number + 1} has a quotation mark that is not closed, or is in the middle of a "
            f"cell ({error}). Correct it, or save the file again from a spreadsheet."
        ) from None
    return rows, separator


def _reader(text: str, separator: str, strict: bool) -> Any:
    """Return an iterator over the fields of each row."""
    lines = io.StringIO(text, newline="")
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _num_even_rows(text: str, separator: str) -> int:
    """Return how many of the first rows this separator splits into the same number of fields."""
    widths: Counter[int] = Counter()
    with suppress(csv.Error):
        for fields in itertools.islice(_reader(text[:1_000_000], separator, False), _SAMPLED_ROWS):
            widths[len(fields)] += len(fields) > 1
    return max(widths.values(), default=0)
