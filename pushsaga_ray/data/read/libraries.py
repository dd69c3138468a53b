"""Reading a file with the library of its format."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType

from pushsaga_ray.errors import InputError, PushSagaError, reason
from pushsaga_ray.text import open_bytes


def file_bytes(path: Path) -> bytes:
    with open_bytes(path) as file:
        return file.read()


@contextmanager
def reading_with(module: str, path: Path, kind: str) -> Iterator[ModuleType]:
    """A format's library. Whatever it raises is a fault of the file."""
    try:
        library = import_module(module)
    except ImportError:
        raise InputError(
            f"Reading {path} needs {module}. Install it with: pip install 'pushsaga-ray[formats]'"
        ) from None
    try:
        yield library
    except (PushSagaError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{path} is not a readable {kind} file: {reason(error)}") from None
