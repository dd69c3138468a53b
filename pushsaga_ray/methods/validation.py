"""The checks on what a method's code hands back. Each message says what to write instead."""

from __future__ import annotations

import inspect
import traceback
from collections.abc import Generator
from typing import TYPE_CHECKING, cast

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.errors import InputError, PushSagaError, RunError, some
from pushsaga_ray.mixing.requests import Request

if TYPE_CHECKING:
    from pushsaga_ray.methods.method import Method, Variables

Work = Generator[object, object, object]
"""A method's round, of which nothing is known until it is checked."""
_ASK = "`ps.push(v)`, `ps.pull(v)` or `ps.average(v)`"


class Checks:
    """`z` is an array of the shape and the precision of the block's estimates."""

    def __init__(self, method: Method, z: Array) -> None:
        self._title, self._shape, self._dtype = method.title, z.shape, z.dtype

    def state(self, new: object, old: Variables | None = None) -> Variables:
        """What `start` returned, or `round` after `old`: in the run's precision, and unshared."""
        where = "start" if old is None else "round"
        if not isinstance(new, dict):
            hint = " Only `round` may yield." if inspect.isgenerator(new) else ""
            got = _described(new)
            raise self._error(where, f"must return the state, a dict of arrays; got {got}.{hint}")
        if "z" not in new:
            raise self._error(
                where, f'returns no "z", the nodes\' estimates. Its keys are: {some(new)}.'
            )
        if old is not None and new.keys() != old.keys():
            differing = some(sorted(f'"{name}"' for name in new.keys() ^ old.keys()))
            raise self._error(
                where, f"must return the keys that `start` does, but only one has {differing}."
            )
        state, seen = {}, set()
        for name, v in new.items():
            if old is None or not _is_like(v, old[name]):
                v = self._settled(where, name, v, None if old is None else old[name])
            state[name] = v.copy() if id(v) in seen else v
            seen.add(id(v))
        return state

    def generator(self, work: object) -> Work:
        if not isinstance(work, Generator):
            raise self._error(
                "round",
                "never yields, so the nodes would not communicate. Write "
                "`x = yield ps.push(x)`: without `yield`, a request mixes nothing.",
            )
        return work

    def requests(self, asked: object) -> list[Request]:
        requests = [asked]
        if isinstance(asked, tuple | list) and not isinstance(asked, Request) and asked:
            requests = list(asked)
        for request in requests:
            if not isinstance(request, Request):
                got = _described(request)
                raise self._error("round", f"must yield {_ASK}, or several of them; got {got}.")
            self._require_rows("round", f"the array in `ps.{request.weights}`", request.array)
        return cast(list[Request], requests)

    def point(self, z: object) -> Array:
        if not isinstance(z, np.ndarray) or z.shape != self._shape:
            raise InputError(
                f"{self._title} calls `gradient` with {_described(z)}, but it takes a point for "
                f"each node: the shape {self._shape} here."
            )
        return z

    def require_same(self, state: Variables, stored: Variables) -> None:
        """`stored` is one node's state in a checkpoint."""
        if {n: v[0].size for n, v in state.items()} != {n: v.size for n, v in stored.items()}:
            raise InputError(
                f"The state of {self._title} ({some(state)}) does not have the keys and shapes of "
                f"the one that was saved ({some(stored)}). Put the original method back, or start "
                "a new run."
            )

    def failure(self, where: str, error: Exception) -> Exception:
        """An error in the method's own code, with its line."""
        if isinstance(error, PushSagaError):
            return error
        frames = traceback.extract_tb(error.__traceback__)
        frame = next((f for f in reversed(frames) if f.name == where), None)
        place = f" at {frame.filename}, line {frame.lineno}" if frame else ""
        is_request = "Request" in str(error) or "inhomogeneous" in str(error)
        hint = f" Is there a `yield` before each {_ASK}?" if is_request else ""
        cause = f"{type(error).__name__}: {error}"
        failure = RunError(f"{self._title}.{where} failed{place}: `{cause}`.{hint}")
        failure.__cause__ = error
        return failure

    def _settled(self, where: str, name: object, v: object, old: Array | None) -> Array:
        if not isinstance(name, str):
            raise self._error(where, f"must name its arrays with strings; got {name!r}.")
        v = self._require_rows(where, f'"{name}"', v)
        is_z = name == "z"
        shape = self._shape if is_z else v.shape if old is None else old.shape
        if v.shape != shape:
            why = "a point for each node" if is_z else "as in `start`"
            raise self._error(
                where, f'returns "{name}" with the shape {v.shape}. It must be {shape}, {why}.'
            )
        dtype = self._dtype if is_z or v.dtype.kind == "f" else v.dtype
        if old is not None and not np.can_cast(dtype, old.dtype, "same_kind"):
            raise self._error(
                where, f'returns "{name}" as {v.dtype}, but `start` made it {old.dtype}.'
            )
        return np.array(v, dtype if old is None else old.dtype, order="C")

    def _require_rows(self, where: str, what: str, v: object) -> Array:
        nodes = self._shape[0]
        if not isinstance(v, np.ndarray) or v.shape[:1] != (nodes,) or not v.size:
            raise self._error(
                where,
                f"gives {_described(v)} as {what}. It must be an array with a row for each node "
                f"({nodes} here), as `np.ones((len(z), 1))` has.",
            )
        if v.dtype.kind not in "fiub":
            raise self._error(where, f"gives {what} as {v.dtype}. It must hold real numbers.")
        return v

    def _error(self, where: str, text: str) -> InputError:
        return InputError(f"{self._title}.{where} {text}")


def _is_like(v: object, old: Array) -> bool:
    return type(v) is np.ndarray and v.shape == old.shape and v.dtype == old.dtype


def _described(value: object) -> str:
    if isinstance(value, Request):
        return f"a `ps.{value.weights}` with no `yield` before it"
    if isinstance(value, np.ndarray):
        return f"an array of the shape {value.shape}"
    return "None" if value is None else f"a value of type {type(value).__name__}"
