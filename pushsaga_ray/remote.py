"""Calls to pyarrow's file systems, which may wait for minutes and do not return for Ctrl-C."""

import errno
import re
import textwrap
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

T = TypeVar("T")

ANSWER_SECONDS = 30.0
"""The wait for a request that carries no data."""
_GOOGLES_WRAPPING = re.compile(r"google::cloud::Status\((.*?) error_info=.*", re.DOTALL)
_SECRET = re.compile("secret|token|key|password|^sig", re.IGNORECASE)


def is_uri(location: str) -> bool:
    return re.match(r"[a-z][a-z0-9+]+://", location) is not None


def without_secrets(uri: str) -> str:
    base, _, query = uri.partition("?")
    base = re.sub(r"://[^/@:]*:(?!\d+/)[^@]*@", "://", base, count=1).rstrip("/")
    kept = [p for p in query.split("&") if p and not _SECRET.search(p.partition("=")[0])]
    return f"{base}?{'&'.join(kept)}" if kept else base


def with_brief_retries(uri: str) -> str:
    """Google's client would try each request for 15 minutes. `Folder` has its own tries."""
    if not uri.startswith(("gs://", "gcs://")) or "retry_limit_seconds=" in uri:
        return uri
    return f"{uri}{'&' if '?' in uri else '?'}retry_limit_seconds=2"


def interruptibly(request: Callable[[], T], seconds: float | None = None) -> T:
    """Make the request in a thread, which is left behind on Ctrl-C or after `seconds`.

    Whatever pyarrow raises becomes an OSError.
    """
    from pyarrow import ArrowException

    answer: Future[T] = Future()

    def ask() -> None:
        try:
            answer.set_result(request())
        except ArrowException as error:
            answer.set_exception(OSError(errno.EINVAL, str(error)))
        except BaseException as error:
            answer.set_exception(error)

    # An executor's threads would be waited for when the process ends.
    threading.Thread(target=ask, name=__name__, daemon=True).start()
    if not wait([answer], seconds).done:
        raise OSError(errno.EHOSTUNREACH, f"the store has not answered for {seconds:g} s")
    return answer.result()


def is_waiting() -> bool:
    """Whether a request is still under way. At exit, S3's client would wait for it."""
    return any(thread.name == __name__ for thread in threading.enumerate())


def reason_of(error: OSError) -> str:
    """In one line, though a proxy may answer with a whole page."""
    text = _GOOGLES_WRAPPING.sub(r"\1", str(error.strerror or error))
    return textwrap.shorten(text, 500).rstrip(". ")
