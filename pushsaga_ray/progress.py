"""What a run says while it works: a bar on a terminal, and plain lines elsewhere."""

import math
import sys
import time
from collections.abc import Sequence
from typing import Literal

from pushsaga_ray.arrays import Json
from pushsaga_ray.errors import printable
from pushsaga_ray.metrics import Row
from pushsaga_ray.observers import Observer

Phase = Literal[
    "reading", "starting", "building", "optimum", "training", "assessing", "validating", "saving"
]

_SECONDS_A_LINE = 2.0
SECONDS_A_BEAT = 10.0


class Reporter:
    """Says nothing, but keeps the notes."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self.observers: list[Observer] = []
        self._observed: int | None = None
        self._seconds: dict[str, float] = {}
        self._phase, self._since = "reading", time.perf_counter()
        self.has_folder = False
        """Whether the run has taken over its folder."""
        self.last_words, self._doing = "", "Reading the data"
        self._latest: tuple[Row, float | None] | None = None

    def state(self) -> Json:
        """For `pushsaga status`."""
        row, share = self._latest or (None, None)
        progress = f"round {row['round']:,}  {_describe(row, share)}" if row else self._doing
        return {"phase": self._phase, "progress": progress, "said": self.last_words}

    def beat(self) -> None:
        """Is called at a steady rate, from another thread."""

    def phase(self, name: Phase) -> dict[str, float]:
        """Go on to a phase. Gives the seconds that each has taken so far."""
        now = time.perf_counter()
        self._seconds[self._phase] = self._seconds.get(self._phase, 0) + now - self._since
        self._phase, self._since = name, now
        return dict(self._seconds)

    def observe(self, history: Sequence[Row]) -> bool:
        """Show the observers what is new to them. True if one of them stops the run."""
        seen, self._observed = self._observed, max(history[-1]["epoch"], self._observed or 0)
        for observer in self.observers if seen is None else ():
            observer.begin(history)
        is_new = seen is not None and self._observed > seen
        return is_new and True in [observer.observe(history[-1]) for observer in self.observers]

    def note(self, text: str) -> None:
        """Something that the user should know, and that the run folder keeps."""
        self.notes.append(text)
        self.say(text)

    def say(self, text: str) -> None:
        self.last_words = text

    def status(self, text: str) -> None:
        """A phase of start-up."""
        self._doing = text

    def waiting(self, text: str) -> None:
        """A phase that lasts longer than it should."""
        self.last_words = text

    def epoch(self, history: Sequence[Row], share: float | None) -> None:
        """`share` is the part of the run that is done, as far as can be told."""
        self._latest = history[-1], share

    def close(self) -> None: ...


class Lines(Reporter):
    """It is never silent for much longer than a beat."""

    def __init__(self) -> None:
        super().__init__()
        self._last, self._printed = -math.inf, time.monotonic()

    def say(self, text: str) -> None:
        super().say(text)
        self._print(text)

    def waiting(self, text: str) -> None:
        super().waiting(text)
        self._now_and_then(text, SECONDS_A_BEAT)

    def epoch(self, history: Sequence[Row], share: float | None) -> None:
        super().epoch(history, share)
        self._now_and_then(_describe(history[-1], share), _SECONDS_A_LINE)

    def beat(self) -> None:
        if time.monotonic() - self._printed >= SECONDS_A_BEAT:
            doing = self._doing if self._latest is None else self._phase.capitalize()
            self._print(f"{doing}, for {duration(time.perf_counter() - self._since)} now")

    def _print(self, text: str) -> None:
        self._printed = time.monotonic()
        print(printable(text), file=sys.stderr, flush=True)

    def _now_and_then(self, text: str, seconds: float) -> None:
        if time.monotonic() - self._last >= seconds:
            self._last = time.monotonic()
            self._print(text)


class Bar(Reporter):
    def __init__(self) -> None:
        from rich import console, progress

        super().__init__()
        self._bar = progress.Progress(
            progress.BarColumn(20),
            progress.TextColumn("{task.description}", markup=False),
            console=console.Console(stderr=True),
            transient=True,
        )
        self._task = self._bar.add_task("Reading the data", total=None)
        self._bar.start()

    def say(self, text: str) -> None:
        super().say(text)
        self._bar.console.print(printable(text), markup=False, highlight=False, soft_wrap=True)

    def status(self, text: str) -> None:
        super().status(text)
        self._bar.update(self._task, description=printable(text, keep=""))

    waiting = status

    def epoch(self, history: Sequence[Row], share: float | None) -> None:
        super().epoch(history, share)
        text = _describe(history[-1], share)
        self._bar.update(self._task, description=text, total=1, completed=share or 0)

    def close(self) -> None:
        self._bar.stop()


def reporter_for(quiet: bool) -> Reporter:
    if quiet:
        return Reporter()
    return Bar() if sys.stderr.isatty() else Lines()


def lines_for(quiet: bool) -> Reporter:
    return Reporter() if quiet else Lines()


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.{int(seconds < 10)}f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def seconds_left(seconds: float, share: float | None) -> float | None:
    return seconds * (1 - share) / share if share and share < 1 else None


def _describe(row: Row, share: float | None) -> str:
    figure = f"objective {row['objective']:.6g}" if row["gap"] is None else f"gap {row['gap']:.1e}"
    parts = [f"epoch {row['epoch']}", figure]
    if row["test_accuracy"] is not None:
        parts += [f"test accuracy {row['test_accuracy']:.3f}"]
    if left := seconds_left(row["seconds"], share):
        parts += [f"about {duration(left)} left"]
    return "  ".join(parts)
