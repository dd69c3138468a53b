"""The rows of metrics.csv as TensorBoard's events, in the run folder's tensorboard/."""

import math
import os
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import SupportsFloat

from tensorboardX.event_file_writer import EventsWriter
from tensorboardX.proto.event_pb2 import Event
from tensorboardX.summary import scalar

from pushsaga_ray.metrics import Row
from pushsaga_ray.observers import Observer
from pushsaga_ray.outputs import EVENTS
from pushsaga_ray.storage.folder import Folder
from pushsaga_ray.storage.record import EVENTS_SUFFIX, event_files

_SECONDS_APART = 2.0


class TensorBoard(Observer):
    """An object store cannot append, so its file is written here and uploaded now and then."""

    def __init__(self, folder: Folder) -> None:
        self._folder, self._scratch = folder, tempfile.TemporaryDirectory()
        self._place = Path(f"{folder.path}/{EVENTS}" if folder.is_local else self._scratch.name)
        self._writer: EventsWriter = None
        self._flushed = -math.inf

    def begin(self, history: Sequence[Row]) -> None:
        """A resumed run writes all its rows anew, and so drops those past its checkpoint."""
        self._folder.remove(event_files(self._folder))
        self._place.mkdir(parents=True, exist_ok=True)
        self._writer = EventsWriter(os.fspath(self._place / "events"), EVENTS_SUFFIX)
        self._write(history)

    def observe(self, row: Row) -> bool:
        self._write([row])
        return False

    def close(self) -> None:
        if self._writer is not None:
            self._flush()
            self._writer.close()
        self._scratch.cleanup()

    def _write(self, rows: Sequence[Row]) -> None:
        for row in rows:
            for name, value in row.items():
                if isinstance(value, SupportsFloat) and name != "epoch":
                    summary = scalar(name, float(value))
                    event = Event(wall_time=time.time(), step=row["epoch"], summary=summary)
                    self._writer.write_event(event)
        if time.monotonic() - self._flushed > _SECONDS_APART:
            self._flush()

    def _flush(self) -> None:
        self._flushed = time.monotonic()
        self._writer.flush()
        for file in () if self._folder.is_local else self._place.iterdir():
            self._folder.write(f"{EVENTS}/{file.name}", file.read_bytes())
