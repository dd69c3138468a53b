"""Other ways of quoting the cells of a text file, and their translation into the usual one."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

_MARKS = ("'", "\\", '="', "“", "„", "‘")
_QUOTED = r"""^ *('.*'|'[-+]?[0-9][0-9.]*|=".*"|[“„].*[”“]|‘.*’) *$"""
_ESCAPED = r'(?s)\\.*"'
"""What the usual rules make of a cell in which a backslash escapes a quotation mark."""


def translator(sample: str, delimiter: str) -> Callable[[str], str] | None:
    """None where the usual quoting fits these lines best."""
    if not any(mark[-1] in sample and mark in sample for mark in _MARKS):  # one is found faster
        return None
    best, fewest, usual = None, _faults(sample, delimiter), sample
    for has_escapes in (False, True):
        translate = partial(_translated, delimiter=delimiter, has_escapes=has_escapes)
        text = translate(sample)
        faults = _faults(text, delimiter)
        # A backslash is taken for itself, as in a path, unless that breaks the table.
        if text != usual and faults + has_escapes <= fewest:
            best, fewest, usual = translate, faults, text
    return best


def still_quoted(columns: Iterable[object]) -> list[str]:
    """What to look for in a file's lines, if cells have been read with their quotation marks."""
    found = []
    for cells in (c for c in columns if isinstance(c, pa.ChunkedArray)):
        words = cells.chunk(0).dictionary if pa.types.is_dictionary(cells.type) else cells
        found += words.filter(pc.match_substring_regex(words, _QUOTED))[:1].to_pylist()
        if pc.any(pc.match_substring_regex(words, _ESCAPED)).as_py():
            found.append('\\"')
    return found


def _faults(text: str, delimiter: str) -> int:
    """The number of rows with a misplaced quotation mark, or an unusual number of cells."""
    lines = (line.strip(" ") for line in io.StringIO(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    widths, broken = Counter[int](), 0
    while True:
        try:
            widths.update(len(row) for row in reader if row)
            return broken + widths.total() - max(widths.values(), default=0)
        except csv.Error:
            broken += 1


def _translated(text: str, delimiter: str, has_escapes: bool) -> str:
    """Each cell stays on its line."""
    d = re.escape(delimiter)
    space = "" if delimiter == " " else " *"
    double = r'(?:[^"\\]|\\[\s\S]|"")*+' if has_escapes else r'(?:[^"]|"")*+'
    forms = [
        r'"=""(?P<formula>[^"]*)"""',
        rf'=?"(?P<double>{double})"',
        # An apostrophe before a number opens no quotation where the next cell has one too.
        rf"(?!'[0-9.]+{d}'[0-9])'(?P<single>(?>\\'|''|.)*?)'",
        r"[“„](?P<curly>[^\n“”]*)[”“]",
        r"‘(?P<curly_single>[^\n‘]*?)’",
        r"'(?P<prefixed>[-+]?[0-9][0-9.]*)",
    ]
    if has_escapes:
        forms.append(rf"(?P<bare>[^\\\n{d}]*+(?:\\.[^\\\n{d}]*+)++)")

    def usual(found: re.Match[str]) -> str:
        cell = found[found.lastgroup or 0]
        if found.lastgroup == "double":
            if not has_escapes:
                return f'"{cell}"'
            cell = re.sub(rf'\\([\\"\'{d}])|"(")', r"\1\2", cell)
        elif found.lastgroup == "single":
            cell = re.sub(r"[\\'](')", r"\1", cell)
        elif found.lastgroup == "bare":
            cell = re.sub(rf'\\([\\"\'{d}])', r"\1", cell)
        return '"' + cell.replace('"', '""') + '"'

    return re.sub(rf"(?m)(?<![^\n{d}]){space}(?:{'|'.join(forms)}){space}(?={d}|$)", usual, text)
