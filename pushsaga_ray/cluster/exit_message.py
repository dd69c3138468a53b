"""Ray ends a driver without a word once the raylet on its host, or the head, is gone. No code of
the driver runs then, so a small process that outlives it speaks for it.
"""

import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from pushsaga_ray.errors import printable

_LISTENER = f"""
import signal, sys
signal.signal({signal.SIGTERM:d}, signal.SIG_IGN)
if not sys.stdin.read(1):
    print(sys.argv[1], file=sys.stderr)
"""


@contextmanager
def exit_message(message: str) -> Iterator[None]:
    """The message is printed if this process ends inside the block."""
    command = [sys.executable, "-I", "-S", "-c", _LISTENER, printable(message)]
    listener = subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, start_new_session=True
    )
    try:
        yield
    finally:
        listener.communicate(b".")
