"""A folder of results, on a local disk or on any file system that pyarrow knows."""

import contextlib
import io
import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from pushsaga_ray.errors import InputError, RunError

FORMAT_VERSION = 1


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
    def __init__(self, location: str | os.PathLike[str]) -> None:
        from pyarrow import ArrowException, fs

        self._location = os.fspath(location)
        try:
            if "://" in self._location:
                self.system, path = fs.FileSystem.from_uri(self._location)
            else:
                self.system = fs.LocalFileSystem()
                path = str(Path(self._location).expanduser().absolute())
        except (ArrowException, OSError) as error:
            raise InputError(f"{self._location} cannot be opened: {error}") from None
        self.path = path.rstrip("/")
        self.is_local = isinstance(self.system, fs.LocalFileSystem)

    def __str__(self) -> str:
        """Without the query of a URI, which may hold secrets."""
        if "://" not in self._location:
            return self._location.rstrip("/")
        return f"{self._location.partition('://')[0]}://{self.path}"

    def below(self, name: str) -> "Folder":
        path, mark, query = self._location.partition("?" if "://" in self._location else "\0")
        return Folder(f"{path.rstrip('/')}/{name}{mark}{query}")

    def has(self, name: str) -> bool:
        try:
            return bool(self.system.get_file_info(f"{self.path}/{name}").type)
        except OSError as error:
            raise InputError(f"{self} cannot be read: {error}") from None

    def names(self, below: str) -> list[str]:
        from pyarrow.fs import FileSelector

        found = self.system.get_file_info(
            FileSelector(f"{self.path}/{below}", allow_not_found=True)
        )
        return [f"{below}/{info.base_name}" for info in found if info.is_file]

    def reading(self, name: str) -> Any:
        if self.is_local and not os.path.isdir(self.path):
            raise InputError(f"{self}: no such folder.")
        if not self.has(name):
            raise InputError(f"{self} holds no {name}. Is it the folder of a run that has ended?")
        return self.system.open_input_file(f"{self.path}/{name}")

    def read(self, name: str) -> bytes:
        with self.reading(name) as file:
            return bytes(file.read())

    @contextlib.contextmanager
    def writing(self, name: str) -> Iterator[IO[bytes]]:
        """The file appears whole or not at all, and an earlier one stays until then."""
        path = f"{self.path}/{name}"
        try:
            if self.is_local:
                os.makedirs(os.path.dirname(path), exist_ok=True)
                with open(f"{path}.part", "wb") as file:
                    yield file
                    file.flush()
                    os.fsync(file.fileno())
            else:
                if self.system.type_name not in ("s3", "gcs"):
                    self.system.create_dir(path.rpartition("/")[0])
                with self.system.open_output_stream(f"{path}.part", compression=None) as stream:
                    yield _Forward(stream)  # type: ignore[misc]
            self.system.move(f"{path}.part", path)
        except BaseException as error:
            with contextlib.suppress(OSError):
                self.delete(f"{name}.part")
            if not isinstance(error, OSError):
                raise
            raise RunError(
                f"{self}/{name} cannot be written: {error.strerror or error}. What was saved "
                "before is whole; make room or mend the permissions, and resume."
            ) from None

    def write(self, name: str, content: str | bytes) -> None:
        with self.writing(name) as file:
            file.write(content.encode() if isinstance(content, str) else content)

    def delete(self, name: str) -> None:
        self.system.delete_file(f"{self.path}/{name}")

    def remove(self, names: Sequence[str]) -> None:
        """Delete those of these files and folders that exist."""
        for name in names:
            info = self.system.get_file_info(f"{self.path}/{name}")
            if info.type:
                (self.system.delete_file if info.is_file else self.system.delete_dir)(info.path)


class _Forward(io.RawIOBase):
    """A remote stream as a file that says it cannot seek, which zipfile then works around."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def write(self, content: Any) -> int:
        return int(self._stream.write(content))

    def writable(self) -> bool:
        return True
