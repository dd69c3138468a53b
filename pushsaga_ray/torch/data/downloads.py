"""The data sets that torchvision downloads."""

import os
import socket
from pathlib import Path

import numpy as np
from torchvision import datasets

from pushsaga_ray.data.read.in_memory import from_arrays
from pushsaga_ray.data.table import Table
from pushsaga_ray.errors import InputError

_SILENCE_SECONDS = 5


def downloaded(name: str, kind: str, train: bool) -> Table:
    """`kind` is the name of its class."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pushsaga"
    timeout = socket.getdefaulttimeout()
    socket.setdefaulttimeout(_SILENCE_SECONDS)
    try:
        dataset = getattr(datasets, kind)(cache, train, download=True)
    except (OSError, RuntimeError, EOFError) as error:
        cause = str(error).strip().splitlines()[-1]
        raise InputError(
            f"{name} could not be downloaded into {cache}: {cause}. Point --data at a local "
            "copy: a folder of IDX files, or a .npz with X and y."
        ) from None
    finally:
        socket.setdefaulttimeout(timeout)
    X, y = np.asarray(dataset.data), np.asarray(dataset.targets)
    return from_arrays(X[:, None] if X.ndim == 3 else X.transpose(0, 3, 1, 2), y, name)
