"""The errors that reach users. Each message names the cause and what to do about it.

Messages are written with flags. Outside the command, an error shows them as keywords.
"""

import difflib
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from typing import Any, Self

_CALLED_ELSEWHERE = {
    "--lr": "--step-size",
    "--learning-rate": "--step-size",
    "lr": "step_size",
    "learning_rate": "step_size",
}

CHOICES: dict[str, set[object]] = {"large": {True}}
"""The words that each option takes, and True for a switch. `Settings` fills it in."""

_IN_COMMAND = ContextVar("in_command", default=False)
_IS_WITHHELD = ContextVar("is_withheld", default=False)
_QUOTED = "'[^']*'" + '|"[^"]*"'
_FLAG = re.compile(
    rf"`[^`]*`|\b(?:pushsaga|ray|pip) (?:run|resume|status|sweep|graph|start|install)\b.*"
    rf"|(?<!\w)(?:{_QUOTED})|(?<![^\s(])--(?P<no>no-)?(?P<name>[a-z][a-z0-9-]*)"
    rf"(?P<rest> (?P<value>{_QUOTED}|\w(?:[\w.:-]*\w)?))?"
)
"""A flag and the word after it; or a command line or a quotation, which stays as it is."""
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
"""With the marks that reorder a line, and the raw bytes of a file's name."""


def printable(text: object, keep: str = "\n\t") -> str:
    """Text for a terminal, with the characters that it would obey spelled out, such as \\x1b."""
    return _CONTROL.sub(lambda c: c[0] if c[0] in keep else ascii(c[0])[1:-1], str(text))


@contextmanager
def naming_flags() -> Iterator[None]:
    """For the command: errors show their messages as they were written."""
    token = _IN_COMMAND.set(True)
    try:
        yield
    finally:
        _IN_COMMAND.reset(token)


def _as_keyword(found: re.Match[str]) -> str:
    if not found["name"]:
        return found[0]
    name, value, rest = found["name"].replace("-", "_"), found["value"] or " ", found["rest"] or ""
    choices = CHOICES.get(name, set())
    if found["no"] or True in choices:
        return f"{name}={not found['no']}{rest}"
    if value in choices:
        return f"{name}={value!r}"
    is_literal = value[0] in "'\"" or re.fullmatch(r"[0-9.]+(e-?[0-9]+)?", value)
    return f"{name}={value}" if is_literal else name + rest


class PushSagaError(Exception):
    """Base of every error that this package raises on purpose.

    >>> issubclass(ps.InputError, ps.PushSagaError), issubclass(ps.RunError, ps.PushSagaError)
    (True, True)
    """

    exit_code = 1
    lost_nodes: tuple[int, ...] = ()
    """Those whose rows cannot be reached, if that is the cause."""

    def without(self, nodes: Iterable[int]) -> Self:
        self.lost_nodes = tuple(nodes)
        return self

    def __str__(self) -> str:
        message = printable(super().__str__())
        return message if _IN_COMMAND.get() else _FLAG.sub(_as_keyword, message)


class InputError(PushSagaError, ValueError):
    """The settings, the data or the graph cannot be used.

    >>> ps.make_graph([])
    Traceback (most recent call last):
    pushsaga_ray.errors.InputError: The sequence of graphs is empty.
    """

    exit_code = 2


class NoRows(InputError):
    """A table has no rows to use. That is no fault in a piece of a larger one."""


class RunError(PushSagaError, RuntimeError):
    """The run could not go on: the cluster, the disk or the user's own code failed.

    >>> print(ps.RunError("Ray did not start. Raise --start-timeout."))
    Ray did not start. Raise start_timeout.
    """


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended the work in good order. `result` is what it had reached.

    >>> try:
    ...     result = ps.run(data="digits", classes=(0, 1), epochs=1, actors="none", quiet=True)
    ... except ps.Interrupted as interrupt:
    ...     result = interrupt.result
    """

    def __init__(self, result: Any) -> None:
        super().__init__("Interrupted.")
        self.result = result


@contextmanager
def withholding(origin: object, is_on: bool) -> Iterator[None]:
    """For a site under --min-cell: messages lose each `detail`, and others' errors their text."""
    token = _IS_WITHHELD.set(is_on)
    try:
        yield
    except Exception as error:
        if not is_on or isinstance(error, MemoryError):
            raise
        if isinstance(error, PushSagaError):
            raise type(error)(*error.args) from None
        raise RunError(
            f"{origin}: reading it failed with {type(error).__name__}, whose text may quote a "
            "cell. To see it, train on that file at its site, with --data and no --min-cell."
        ) from None
    finally:
        _IS_WITHHELD.reset(token)


def detail(text: object, instead: str = "a cell") -> str:
    """The part of a message that quotes the data, or counts what may be few rows."""
    return instead if _IS_WITHHELD.get() else str(text)


def reason(error: BaseException) -> str:
    """A library's words on a file, which may quote it."""
    return detail(error, type(error).__name__)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def unknown(kind: str, name: str, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among `choices`, with the nearest one suggested."""
    known = list(choices)
    nearest = difflib.get_close_matches(_CALLED_ELSEWHERE.get(name, name.lower()), known, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listed = (
        "" if not known or (nearest and len(known) > 15) else f" Choose from: {some(known, 15)}."
    )
    return InputError(f"Unknown {kind} {brief(name, 200)}.{hint}{listed}")


def some(items: Iterable[object], most: int = 8) -> str:
    """A list for a message, cut short when it is long."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def nodes_named(nodes: Iterable[int], names: Sequence[str]) -> str:
    """Such as "node 2 (turin)", or "nodes 0, 1"."""
    each = [f"{i}" if names[i] == str(i) else f"{i} ({names[i]})" for i in nodes]
    return f"node{'s' * (len(each) > 1)} {some(each, 4)}"


def brief(value: object, most: int = 80) -> str:
    """A user's value for a message, on one line and cut short when it is long."""
    text = re.sub(r"\n\s*", " ", repr(value))
    return text if len(text) <= most else f"{text[:most]}..."


def counted(number: int, noun: str) -> str:
    """Such as "1 epoch" or "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def size_text(size: float) -> str:
    """A number of bytes in the unit that suits it."""
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def require_torch(what: str, *companions: str) -> None:
    """The small install lacks it."""
    if not all(sys.modules.get(name) or find_spec(name) for name in ("torch", *companions)):
        raise InputError(f"{what} needs torch: `pip install torch torchvision`.")
