"""The errors that reach users. Each message names the cause and what to do about it."""

import difflib
from collections.abc import Iterable
from typing import Any

_CALLED_ELSEWHERE = {
    "--lr": "--step-size",
    "--learning-rate": "--step-size",
    "lr": "step_size",
    "learning_rate": "step_size",
}


class PushSagaError(Exception):
    """Base of every error that this package raises on purpose."""

    exit_code = 1


class InputError(PushSagaError, ValueError):
    """The settings, the data or the graph cannot be used."""

    exit_code = 2


class RunError(PushSagaError, RuntimeError):
    """The run could not go on: the cluster, the disk or the user's own code failed."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended the work in good order. `result` is what it had reached."""

    def __init__(self, result: Any) -> None:
        super().__init__("Interrupted.")
        self.result = result


def unknown(kind: str, name: str, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among `choices`, with the nearest one suggested."""
    known = list(choices)
    nearest = difflib.get_close_matches(_CALLED_ELSEWHERE.get(name, name.lower()), known, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listed = "" if nearest and len(known) > 15 else f" Choose from: {some(known, 15)}."
    return InputError(f"Unknown {kind} {name!r}.{hint}{listed}")


def some(items: Iterable[object], most: int = 8) -> str:
    """A list for a message, cut short when it is long."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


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
