"""What a file of Stata, SPSS or SAS holds, with its text in the right encoding."""

import io
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.read.libraries import file_bytes, reading_with
from pushsaga_ray.data.table import Label
from pushsaga_ray.errors import InputError
from pushsaga_ray.text import stem, suffix

_UNICODE_STATA = re.compile(rb"<stata_dta><header><release>(11[89]|12\d)")
_BYTES = "ISO-8859-1"
"""In this encoding each byte is a character, so Python can decode the text afterwards."""


class Variable(NamedTuple):
    name: str
    values: Sequence[Label | None]
    labels: Mapping[Label, str]
    display: str


def read_variables(function: str, path: Path, options: ReadOptions) -> list[Variable]:
    """`function` is pyreadstat's. Only an --encoding for this file overrides what it declares."""
    content = file_bytes(path)
    with reading_with("pyreadstat", path, suffix(path) or "statistical") as library:
        read, is_new = getattr(library, function), options.rules.dialects

        def variables(encoding: str | None) -> list[Variable]:
            columns, meta = read(
                io.BytesIO(content),
                output_format="dict",
                encoding=encoding,
                disable_datetime_conversion=is_new,
            )
            labels, displays = meta.variable_value_labels, meta.original_variable_types
            return [
                Variable(name, values, labels.get(name, {}), displays.get(name) or "")
                for name, values in columns.items()
            ]

        def declares() -> bool:
            if function in ("read_dta", "read_xport"):
                return bool(_UNICODE_STATA.match(content))
            _, meta = read(io.BytesIO(content), output_format="dict", metadataonly=True)
            return bool(meta.file_encoding)

        found = None
        if not is_new:
            found = variables(options.encoding)
        elif (options.borrows_encoding or not options.encoding) and declares():
            found = variables(None)
        elif _UNICODE_STATA.match(content):  # Its long strings cannot be had as bytes.
            with suppress(library.ReadstatError, UnicodeError):
                found = variables(None)
        if found is None:
            found = _decoded(variables(_BYTES), path, options.encoding or "cp1252")
    is_sas = function in ("read_sas7bdat", "read_xport")
    return _with_catalog(found, path) if is_sas and options.rules.codes else found


def _decoded(variables: list[Variable], path: Path, code_page: str) -> list[Variable]:
    """As Unicode if the text is, and else in the code page."""
    texts = {text for variable in variables for text in _texts(variable) if not text.isascii()}
    for encoding in ("utf-8", code_page):
        with suppress(UnicodeError):
            words = {text: text.encode(_BYTES).decode(encoding) for text in texts}
            return [_respelled(variable, words) for variable in variables] if words else variables
    raise InputError(f"{path} holds text that is neither UTF-8 nor {code_page}. Set --encoding.")


def _texts(variable: Variable) -> Iterable[str]:
    name, values, labels, _ = variable
    return (text for text in (name, *values, *labels, *labels.values()) if isinstance(text, str))


def _respelled(variable: Variable, words: Mapping[str, str]) -> Variable:
    def word(value: Label) -> Label:
        return words.get(value, value) if isinstance(value, str) else value

    name, values, labels, display = variable
    return Variable(
        words.get(name, name),
        [None if value is None else word(value) for value in values],
        {word(code): words.get(label, label) for code, label in labels.items()},
        display,
    )


def _with_catalog(variables: list[Variable], path: Path) -> list[Variable]:
    """SAS keeps value labels in a file of their own, under the names of the columns' formats."""
    beside = (path.with_name(f"{name}.sas7bcat") for name in (stem(path), "formats"))
    if (catalog := next(filter(Path.is_file, beside), None)) is None:
        return variables
    with reading_with("pyreadstat", catalog, "SAS catalog") as library:
        _, meta = library.read_sas7bcat(io.BytesIO(file_bytes(catalog)), output_format="dict")
    formats = {name.upper(): labels for name, labels in meta.value_labels.items()}
    return [
        v._replace(labels=formats.get(v.display.upper().rstrip("0123456789."), {}))
        for v in variables
    ]
