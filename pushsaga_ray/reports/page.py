"""One self-contained HTML page, and the same tables for a terminal. All text is escaped."""

import base64
import functools
import html
from collections.abc import Iterable, Mapping, Sequence
from importlib import resources
from typing import TYPE_CHECKING, NamedTuple

from pushsaga_ray.errors import printable

if TYPE_CHECKING:
    import jinja2

Rows = Sequence[Mapping[str, object]]


class Section(NamedTuple):
    title: str
    image: bytes | None = None
    table: Rows = ()
    text: Sequence[str] = ()
    cautions: Sequence[str] = ()


def cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list | tuple):
        return ", ".join(map(cell, value))
    return "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def page(title: str, verdicts: Sequence[tuple[bool, str]], sections: Sequence[Section]) -> str:
    """Each verdict is (whether it is good news, its text)."""
    return _template().render(title=title, verdicts=verdicts, sections=sections, svg=b"<?")


@functools.cache
def _template() -> "jinja2.Template":
    import jinja2

    environment = jinja2.Environment(autoescape=True, trim_blocks=True)
    environment.filters |= {"cell": cell, "base64": lambda data: base64.b64encode(data).decode()}
    environment.filters["numeric_columns"] = _numeric_columns
    text = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    return environment.from_string(text)


def fragment(lines: Sequence[str], *tables: Rows) -> str:
    """For a notebook, which has styles of its own."""

    def row(tag: str, cells: Iterable[object]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell(c))}</{tag}>' for c in cells)}</tr>"

    parts = [f"<p>{html.escape(line)}</p>" for line in lines if line]
    for rows in filter(None, tables):
        body = "".join(row("td", own.values()) for own in rows)
        parts.append(f"<table><thead>{row('th', rows[0])}</thead><tbody>{body}</tbody></table>")
    return "\n".join(parts)


def _numeric_columns(rows: Rows) -> set[str]:
    return {
        name
        for name in rows[0]
        if all(isinstance(row.get(name), int | float | None) for row in rows)
    }


def text_table(rows: Rows) -> str:
    lines = [list(rows[0]), *([cell(value) for value in row.values()] for row in rows)]
    lines = [[printable(text, keep="") for text in line] for line in lines]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
