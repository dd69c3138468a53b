"""A family's formulas as machine code, which the kernels call by its address."""

import ctypes
import functools
import math
import warnings

import numba
import numpy as np

from pushsaga_ray.models.families import Family, Formula, Numbers

_Formulas = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int64, ctypes.c_double, ctypes.c_double)


def address_of(family: Family) -> int:
    """Of a function of (derivative, η, y), where `derivative` is 0, 1 or 2."""
    return int(ctypes.cast(_function(family), ctypes.c_void_p).value or 0)


@functools.cache
def _function(family: Family) -> "ctypes._CFunctionType":
    """What Numba cannot compile is called back in Python: slower, but as exact."""
    formulas = family.value, family.slope, family.curvature
    try:
        with warnings.catch_warnings(action="ignore"):
            return _compiled(*(numba.njit("f8(f8, f8)", error_model="numpy")(f) for f in formulas))
    except Exception:
        return _Formulas(functools.partial(_called_back, formulas))


def _compiled(value: Formula, slope: Formula, curvature: Formula) -> "ctypes._CFunctionType":
    @numba.cfunc("f8(i8, f8, f8)")  # type: ignore[untyped-decorator]
    def formula(derivative: int, eta: float, y: float) -> Numbers:
        if derivative == 0:
            return value(eta, y)
        return slope(eta, y) if derivative == 1 else curvature(eta, y)

    pointer = _Formulas(formula.address)
    pointer.owner = formula  # type: ignore[attr-defined]
    return pointer


def _called_back(formulas: tuple[Formula, ...], derivative: int, eta: float, y: float) -> float:
    """No exception can pass through a kernel, but NaN ends the run."""
    try:
        with np.errstate(all="ignore"):
            return float(formulas[derivative](np.float64(eta), np.float64(y)))
    except Exception:
        return math.nan
