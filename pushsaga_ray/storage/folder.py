"""A folder of results, on a local disk or on any file system that pyarrow knows."""

import contextlib
import errno
import io
import os
import re
import shlex
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, TypeVar

from pushsaga_ray import remote
from pushsaga_ray.errors import InputError, RunError
from pushsaga_ray.outputs import SWEEP_STATE

if TYPE_CHECKING:
    from pyarrow.fs import FileSystem

T = TypeVar("T")

FORMAT_VERSION = 3
PAUSES = (0.25, 0.5, 1.0, 2.0, 4.0)
"""The seconds between the tries of something whose failure may pass."""
_PASSING = (None, errno.EIO, errno.ESTALE, errno.EAGAIN, errno.ETIMEDOUT, errno.ECONNRESET)
"""An object store's errors have no number."""
_LASTING = re.compile(
    "ACCESS_DENIED|NO_SUCH_BUCKET|INVALID_ACCESS_KEY|PERMISSION_DENIED|status 400. during Head"
)
_OBJECT_STORES = ("s3", "gcs", "abfs")


class StoreError(RunError):
    """The disk or the store failed, which says nothing about what it holds."""

    def __init__(self, message: str, reason: str = "") -> None:
        super().__init__(message)
        self.reason = reason


def require_known_format(version: int, what: str) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{what} has format {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade pushsaga-ray."
        )


def new_folder_name(kind: str) -> str:
    """A name in runs/ that nobody has yet."""
    stem = f"runs/{kind}-{time.strftime('%Y%m%d-%H%M%S')}"
    return stem if not Path(stem).exists() else f"{stem}-{os.getpid()}"


class Folder:
    """A local one needs no pyarrow, which an actor should not have to import."""

    def __init__(self, location: str | os.PathLike[str]) -> None:
        self._location, self._pauses = os.fspath(location), PAUSES
        self.before_change: Callable[[], None] = lambda: None
        """Raises if this process may no longer write here."""
        if "://" in self._location:
            self.path, self.is_local = self._remote[1], self._remote[0].type_name == "local"
        else:
            self.path, self.is_local = str(Path(self._location).expanduser().absolute()), True
        self.path = self.path.rstrip("/")

    def __getstate__(self) -> dict[str, object]:
        """Another process opens the store for itself, and leaves it to this one to try again."""
        state = {name: value for name, value in vars(self).items() if name != "_remote"}
        return state | {"_pauses": (), "before_change": lambda: None}

    def __str__(self) -> str:
        """Without the query of a URI, so that a file's name can follow."""
        return self.location.partition("?")[0] if "://" in self._location else self.location

    @property
    def location(self) -> str:
        """All that it takes to open the folder again, but for a URI's secrets."""
        if "://" not in self._location:
            return self._location.rstrip("/")
        return remote.without_secrets(self._location)

    @property
    def full_location(self) -> str:
        """With a URI's secrets, so never for a message or a file."""
        return self._location

    @property
    def argument(self) -> str:
        """The location as it is typed in a shell."""
        return shlex.quote(self.path if self.location.startswith("~") else self.location)

    def resume_hint(self, address: str | None = None) -> str:
        """The folder does not record the `address` of the run's cluster."""
        cluster = f" --address {shlex.quote(address)}" if address else ""
        is_whole = self.location.replace("/", "") == self._location.replace("/", "")
        more = "" if is_whole else "  # with the URI's credentials, which are not shown"
        return f"Go on with: pushsaga resume {self.argument}{cluster}{more}"

    def below(self, name: str) -> "Folder":
        path, mark, query = self._location.partition("?" if "://" in self._location else "\0")
        folder = Folder(f"{path.rstrip('/')}/{name}{mark}{query}")
        folder.before_change = self.before_change
        return folder

    def has(self, name: str) -> bool:
        path = f"{self.path}/{name}"
        if self.is_local:
            return self._try(name, "read", Path(path).exists)
        look = partial(self._system.get_file_info, path)
        return bool(self._try(name, "read", look, remote.ANSWER_SECONDS).type)

    def is_empty(self) -> bool:
        """Or does not exist."""
        from pyarrow.fs import FileSelector, LocalFileSystem

        system = LocalFileSystem() if self.is_local else self._system
        look = partial(system.get_file_info, FileSelector(self.path, allow_not_found=True))
        return not self._try("", "read", look, remote.ANSWER_SECONDS)

    def names(self, below: str) -> list[str]:
        path = f"{self.path}/{below}"

        def listed() -> list[str]:
            if self.is_local:
                found = Path(path).iterdir() if Path(path).exists() else ()
                return [entry.name for entry in found if entry.is_file()]
            from pyarrow.fs import FileSelector

            infos = self._system.get_file_info(FileSelector(path, allow_not_found=True))
            return [info.base_name for info in infos if info.is_file]

        return [f"{below}/{name}" for name in self._try(below, "read", listed)]

    def reading(self, name: str) -> IO[bytes]:
        return io.BytesIO(self.read(name))

    def read(self, name: str) -> bytes:
        path = f"{self.path}/{name}"
        if not self.has(name):
            if self.is_local and not os.path.isdir(self.path):
                raise InputError(f"{self}: no such folder.")
            raise InputError(f"{self} holds no {name}. Is it the folder of a run that has ended?")

        def content() -> bytes:
            with open(path, "rb") if self.is_local else self._system.open_input_file(path) as file:
                return bytes(file.read())

        return self._try(name, "read", content)

    @contextlib.contextmanager
    def writing(self, name: str) -> Iterator[IO[bytes]]:
        """The file appears whole or not at all, and an earlier one stays until then."""
        self.before_change()
        path = f"{self.path}/{name}"
        try:
            if self.is_local:
                with _replacing(path) as file:
                    yield file
            else:
                with contextlib.ExitStack() as stack:
                    spool = stack.enter_context(tempfile.SpooledTemporaryFile(64 << 20))
                    yield spool
                    try:
                        self._try(name, "written", lambda: self._upload(spool, path))
                    except KeyboardInterrupt:
                        stack.pop_all()  # the upload goes on, and would commit what it had read
                        raise
        except OSError as error:
            raise self._failure(name, "written", error) from None

    def write(self, name: str, content: str | bytes) -> None:
        with self.writing(name) as file:
            file.write(content.encode() if isinstance(content, str) else content)

    def remove(self, names: Sequence[str]) -> None:
        """Delete those of these files and folders that exist."""
        self.before_change()
        for name in names:
            self._try(name, "deleted", partial(self._remove, f"{self.path}/{name}"))

    @cached_property
    def _remote(self) -> "tuple[FileSystem, str]":
        from pyarrow import fs

        uri = remote.with_brief_retries(self._location)
        try:
            opening = partial(fs.FileSystem.from_uri, uri)
            system, path = remote.interruptibly(opening, remote.ANSWER_SECONDS)
        except OSError as error:
            reason = remote.reason_of(error).replace(uri, self.location)
            raise InputError(f"{self.location} cannot be opened: {reason}") from None
        return system, path

    @property
    def _system(self) -> "FileSystem":
        return self._remote[0]

    def _upload(self, content: IO[bytes], path: str) -> None:
        """An object appears when its upload ends. A move there would be a copy, of 5 GB at most."""
        is_atomic = self._system.type_name in _OBJECT_STORES
        target = path if is_atomic else f"{path}.part"
        if not is_atomic:
            self._system.create_dir(path.rpartition("/")[0])
        content.seek(0)
        with self._system.open_output_stream(target, compression=None) as stream:
            shutil.copyfileobj(content, stream, 64 << 20)
        if not is_atomic:
            self._system.move(target, path)

    def _remove(self, path: str) -> None:
        if not self.is_local:
            if (info := self._system.get_file_info(path)).type:
                (self._system.delete_file if info.is_file else self._system.delete_dir)(path)
        elif os.path.isdir(path) and not os.path.islink(path):
            shutil.rmtree(path)
        else:
            Path(path).unlink(missing_ok=True)

    def _try(
        self, name: str, done: str, action: Callable[[], T], seconds: float | None = None
    ) -> T:
        pauses = iter(self._pauses)
        while True:
            try:
                return action() if self.is_local else remote.interruptibly(action, seconds)
            except OSError as error:
                may_pass = error.errno in _PASSING and not _LASTING.search(str(error))
                if not may_pass or (pause := next(pauses, None)) is None:
                    raise self._failure(name, done, error) from None
            time.sleep(pause)

    def _failure(self, name: str, done: str, error: OSError) -> StoreError:
        reason = remote.reason_of(error)
        advice = " What was saved before is whole; make room or mend the store, and resume."
        message = f"{self}/{name} cannot be {done}: {reason}.{advice if done == 'written' else ''}"
        return StoreError(message, reason)


def run_folder(location: str | os.PathLike[str]) -> Folder:
    """A sweep's folder has a config.toml and a report too, which a run must not replace."""
    folder = Folder(location)
    if folder.has(SWEEP_STATE):
        best = f"`pushsaga run {folder}/config.toml` trains its best trial in a new folder."
        if folder.below("best").has("summary.json"):
            best = f"Its best model is the run in {folder}/best."
        raise InputError(
            f"{folder} holds a sweep, not a run. {best} To go on with the sweep, repeat its "
            f"`pushsaga sweep` with --out {folder.argument}."
        )
    return folder


@contextlib.contextmanager
def _replacing(path: str) -> Iterator[IO[bytes]]:
    os.makedirs(os.path.dirname(path), exist_ok=True)
    try:
        with open(f"{path}.part", "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(f"{path}.part", path)
    except BaseException:
        with contextlib.suppress(OSError):
            os.unlink(f"{path}.part")
        raise
