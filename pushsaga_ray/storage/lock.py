"""One writer for a folder. A lock never outlives its holder, so a killed run can be resumed."""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager

import psutil

from pushsaga_ray.arrays import Json
from pushsaga_ray.errors import InputError, PushSagaError, RunError
from pushsaga_ray.outputs import LOCK
from pushsaga_ray.storage.folder import Folder

LEASE_SECONDS = 60
_ended: set[str] = set()
"""This process's past leases. A store that was failing at the time still shows them."""


class LockLost(RunError):
    """The folder is another run's by now."""


def locked(folder: Folder) -> AbstractContextManager[None]:
    """Windows has no `flock`, and so takes a lease too."""
    return _flock(folder) if folder.is_local and os.name == "posix" else _Lease(folder)


def is_held(folder: Folder) -> bool:
    """Whether a live process is writing to the folder."""
    if not (folder.is_local and os.name == "posix"):
        return _Lease(folder).is_held()
    import fcntl

    with (
        contextlib.suppress(FileNotFoundError, NotADirectoryError),
        open(f"{folder.path}/{LOCK}") as file,
    ):
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def _busy(folder: Folder, more: str = "") -> InputError:
    return InputError(f"Another run is writing to {folder}. Wait, or choose another --out.{more}")


@contextlib.contextmanager
def _flock(folder: Folder) -> Iterator[None]:
    import fcntl

    path, is_new = f"{folder.path}/{LOCK}", not os.path.exists(folder.path)
    with contextlib.ExitStack() as stack:
        try:
            os.makedirs(folder.path, exist_ok=True)
            file = stack.enter_context(open(path, "w"))
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:  # `is_held` takes it for a moment
                time.sleep(0.1)
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise _busy(folder) from None
        except OSError as error:
            raise InputError(
                f"{folder} cannot be written: {error.strerror}. Choose another --out."
            ) from None
        if not os.fstat(file.fileno()).st_nlink:  # the last holder removed it as we opened it
            raise _busy(folder)
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                os.unlink(path)
                if is_new:
                    os.rmdir(folder.path)  # succeeds only if nothing was written


class _Lease:
    """Object stores have no locks. The holder renews a small file, which lapses without it."""

    def __init__(self, folder: Folder) -> None:
        self._folder, self._store = folder, folder.below("")
        self._id = uuid.uuid4().hex
        self._me = {"id": self._id, "host": socket.gethostname(), "pid": os.getpid()}
        self._done, self._turn = threading.Event(), threading.Lock()
        self._heartbeat = threading.Thread(target=self._keep, daemon=True)
        self._renewed, self._is_lost = 0.0, False

    def is_held(self) -> bool:
        if not (holder := self._holder()):
            return False
        is_dead = holder["host"] == self._me["host"] and not psutil.pid_exists(holder["pid"])
        has_lapsed = holder["id"] in _ended or time.time() - holder["time"] >= LEASE_SECONDS
        return not (is_dead or has_lapsed)

    def __enter__(self) -> None:
        if self.is_held():
            lapse = f" If it was killed, its lock lapses within {LEASE_SECONDS} s."
            raise _busy(self._folder, lapse)
        try:
            self._write()
        except RunError as error:
            raise InputError(str(error).partition(". What was")[0]) from None
        time.sleep(0.5)  # of two that began together, the later write wins
        if not self._is_ours():
            raise _busy(self._folder)
        self._folder.before_change = self._require
        self._heartbeat.start()

    def __exit__(self, *error: object) -> None:
        self._done.set()
        self._heartbeat.join()
        _ended.add(self._id)
        self._folder.before_change = self._store.before_change
        with contextlib.suppress(PushSagaError):
            if self._is_ours():
                self._store.remove([LOCK])

    def _keep(self) -> None:
        while not self._done.wait(LEASE_SECONDS / 4):
            with contextlib.suppress(PushSagaError):
                self._renew()

    def _require(self) -> None:
        """A process that was suspended, or cut off from the store, looks before it writes."""
        if self._is_lost or time.time() - self._renewed > LEASE_SECONDS / 2:
            self._renew()

    def _renew(self) -> None:
        with self._turn:
            self._is_lost = self._is_lost or not self._is_ours()
            if self._is_lost:
                raise LockLost(
                    f"Another run has taken over {self._folder}, since this one's lock had lapsed. "
                    "This one stops, and writes nothing more there."
                )
            self._write()

    def _write(self) -> None:
        now = time.time()
        self._store.write(LOCK, json.dumps(self._me | {"time": now}))
        self._renewed = now

    def _is_ours(self) -> bool:
        return self._holder().get("id") == self._id

    def _holder(self) -> Json:
        try:
            return dict(json.loads(self._store.read(LOCK)))
        except ValueError:  # there is none, or it is damaged
            return {}
