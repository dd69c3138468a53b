"""The files of a run folder that need Matplotlib, which takes as long to load as a small run
takes to train. The command therefore has a second process load it in the meantime.
"""

import contextlib
import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pushsaga_ray.storage.record import Record

_waiting: list[subprocess.Popen[bytes]] = []


@contextlib.contextmanager
def aside() -> Iterator[None]:
    """Inside, the first call of `files_of` is served by the second process."""
    if "matplotlib" not in sys.modules:
        with contextlib.suppress(OSError):
            _waiting.append(_started())
    try:
        yield
    finally:
        while _waiting:
            with _waiting.pop() as process:
                process.kill()


def begin(record: "Record") -> None:
    """Let the second process draw these files already, if there is one."""
    for process in _waiting:
        assert process.stdin is not None
        with contextlib.suppress(Exception), process.stdin:  # it has died, or has begun
            pickle.dump(record, process.stdin)


def files_of(record: "Record") -> dict[str, bytes]:
    """If the second process fails, they are drawn here, where the cause shows."""
    begin(record)
    if _waiting:
        with _waiting.pop() as process:
            assert process.stdout is not None
            answer = process.stdout.read()
        if process.returncode == 0:
            return dict(pickle.loads(answer))
    from pushsaga_ray.reports import plots, report

    runs = {plots.name_of(record): record}
    return {
        "convergence.png": plots.png(plots.figure(runs)),
        "report.html": report.runs_page(runs).encode(),
    }


def _started() -> subprocess.Popen[bytes]:
    """It ignores the terminal's Ctrl-C, after which a run is still saved."""
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
        start_new_session=True,
    )


def _serve() -> None:
    gc.disable()
    with contextlib.redirect_stdout(sys.stderr):
        from pushsaga_ray.reports import page, plots, report  # noqa: F401

        plots.png(plots.panels(1, is_plain=True)[0])  # A first picture loads fonts and encoders,
        page.page("", [], [])  # and a first page its template.
        files = files_of(pickle.load(sys.stdin.buffer))
    pickle.dump(files, sys.stdout.buffer)
    sys.stdout.flush()
    os._exit(0)


if __name__ == "__main__":
    _serve()
