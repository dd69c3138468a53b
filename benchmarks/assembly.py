"""The vector arithmetic in each hot loop's machine code, by the width of its registers."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np

from benchmarks.harness import Data
from pushsaga_ray.gradients import estimators
from pushsaga_ray.gradients.state import State
from pushsaga_ray.mixing import few_rows
from pushsaga_ray.mixing import kernel as mix_kernel
from pushsaga_ray.models.rows import DenseRows, dot

_PACKED = re.compile(
    r"\bv?(?:fn?m\w+?|mul|add|sub)p[sd]\b.*%([xyz]mm)|\bf(?:ml[as]|mul|add)\s+(v)\d"
)


def instructions(function: Any, *arguments: Any) -> str:
    """Compiled anew, since cached code cannot be inspected."""
    kernel = numba.njit(lambda *values: function(*values), error_model="numpy")
    kernel(*arguments)
    found = Counter(x86 or "NEON" for x86, _ in _PACKED.findall(*kernel.inspect_asm().values()))
    return ", ".join(f"{count} on {width}" for width, count in found.most_common()) or "none"


def run(data: Data) -> Iterator[str]:
    for dtype in ("float64", "float32"):
        v, rows, edges = np.ones(64, dtype), np.ones((1, 64), dtype), np.zeros(2, int)
        state, B = State.zeros(1, 0, 64, dtype, tracking=True), (edges, edges, v)
        terms = estimators.Terms(1.0, v, 1.0, v, True)
        loops = {
            "a row's dot product": (dot, v, v),
            "a row's gradient": (numba.njit(DenseRows.add_to), DenseRows(rows), 0, v[0], v),
            "lines 6 and 8": (estimators.settle, state, 0, 0, 1.0, v, terms),
            "mixing": (mix_kernel._sum, v, rows, edges, B, 0, 1.0, v, 0, 64),
            "mixing a few rows": (few_rows._mix_strip, rows, B, rows, 0.0, 1.0, v.repeat(4), 0),
        }
        yield from (f"{name}, {dtype}: {instructions(*loop)}" for name, loop in loops.items())
