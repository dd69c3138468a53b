"""status.json, which a run renews while it lives, and leaves behind only if it fails."""

import contextlib
import copy
import json
import os
import socket
import threading
import time
from collections.abc import Iterator

from pushsaga_ray import progress
from pushsaga_ray.errors import InputError, PushSagaError
from pushsaga_ray.outputs import SWEEP_STATE
from pushsaga_ray.progress import Reporter, duration
from pushsaga_ray.storage.folder import Folder
from pushsaga_ray.storage.lock import is_held

NAME = "status.json"


@contextlib.contextmanager
def heartbeat(reporter: Reporter, folder: Folder | None) -> Iterator[None]:
    done = threading.Event()
    store = copy.copy(folder)  # a copy does not try a failed write again

    def write() -> None:
        with contextlib.suppress(PushSagaError):
            if folder is not None and store is not None and reporter.has_folder:
                folder.before_change()
                place = {"host": socket.gethostname(), "pid": os.getpid(), "time": time.time()}
                store.write(NAME, json.dumps(place | reporter.state()))

    def keep() -> None:
        due = 0.0
        while not done.wait(progress.SECONDS_A_BEAT / 10):
            reporter.beat()
            if reporter.has_folder and time.monotonic() >= due:
                due = time.monotonic() + progress.SECONDS_A_BEAT / 2
                write()

    (thread := threading.Thread(target=keep, daemon=True)).start()
    has_failed = False
    try:
        yield
    except Exception as error:
        has_failed, reporter.last_words = True, f"Error: {error}"
        raise
    finally:
        done.set()
        thread.join(1 if folder is None or folder.is_local else progress.SECONDS_A_BEAT)
        if has_failed:
            write()
        elif store is not None and reporter.has_folder:
            with contextlib.suppress(PushSagaError):
                store.remove([NAME])


def status_of(folder: Folder) -> tuple[bool, str]:
    """Whether all is well with the run in this folder, and a few lines on it."""
    from pushsaga_ray.storage.record import verdict

    is_alive, lines = is_held(folder), []
    if not is_alive and folder.has("summary.json"):
        summary = json.loads(folder.read("summary.json"))
        is_well = summary["status"] not in ("diverged", "interrupted") and not summary.get(
            "gave_up"
        )
        return is_well, f"The run has ended. {verdict(summary)}"
    if folder.has(SWEEP_STATE):
        outcomes = json.loads(folder.read(SWEEP_STATE))["outcomes"]
        ended, state = sum(map(bool, outcomes)), "alive" if is_alive else "not running"
        text = f"The sweep is {state}. {ended} of {len(outcomes)} trials have ended."
        return is_alive or ended == len(outcomes), text
    if not (is_alive or folder.has("config.toml")):
        raise InputError(f"{folder} holds no run.")
    lines.append("The run is alive." if is_alive else "The run is not alive, and has not ended.")
    with contextlib.suppress(InputError, ValueError):
        found = json.loads(folder.read(NAME))
        age = duration(max(time.time() - found["time"], 0))
        process = f"Process {found['pid']} on {found['host']}"
        lines.append(f"{process} was {found['phase']} {age} ago: {found['progress']}")
        lines += [f"It last said: {found['said']}"] * bool(found["said"])
    if is_alive:
        return True, "\n".join(lines) + " It is starting." * (len(lines) == 1)
    return False, "\n".join([*lines, folder.resume_hint()])
