"""The Numba conventions that all kernels share.

Kernels allocate nothing, so they are compiled without reference counting. They use no
fast-math except where a dot product asks for it: the order of every other sum is the order
written, which is what makes the bits independent of placement and threads.
"""

import contextlib
import functools
import os
import re
import sys
import types
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.dispatcher import Dispatcher
from numba.core.types import Float, Type
from numba.core.typing import Signature
from numba.extending import intrinsic, overload_method, register_jitable

from pushsaga_ray.arrays import LINE, Array
from pushsaga_ray.usercode import own_folder

F = TypeVar("F", bound=Callable[..., object])

_ANY = {"error_model": "numpy", "no_cfunc_wrapper": True}
"""A wrapper that nobody calls would be a second copy to compile."""
_OPTIONS = _ANY | {"_nrt": False}
_INLINED = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
"""A call would copy every array's descriptor, which costs more than a short row does."""
_SECONDS_A_TURN = 30
_method_names: set[str] = set()
_caches: set[Path] = set()
_is_unsafe_fork = False


def device(function: F) -> F:
    """A function that kernels call. It stays plain Python when Python calls it."""
    return register_jitable(**_INLINED)(function)  # type: ignore[no-any-return]


def reduction(function: F) -> F:
    """A `device` function whose sum may be reordered, so that it vectorises."""
    flags = {"reassoc", "contract"}
    return register_jitable(fastmath=flags, **_INLINED)(function)  # type: ignore[no-any-return]


def method(function: F) -> F:
    """A method of a `NamedTuple` that kernels call. The class is resolved at compile time."""
    name = function.__name__
    if name not in _method_names:
        _method_names.add(name)

        @functools.wraps(function)
        def resolve(record: numba.types.BaseNamedTuple, *_: Type) -> object:
            return getattr(record.instance_class, name, None)

        owner = numba.types.BaseNamedTuple
        overload_method(owner, name, strict=False, jit_options=_INLINED)(resolve)
    return function


class Kernel:
    """An entry point from Python, cached on disk. `kernel.using(threads)` is the callable.

    Its `prange` loops run on threads only where more than one is asked for, so an actor with a
    single node never starts a thread pool. Such a loop must write through `device` functions:
    Numba takes a direct write to an array inside a tuple for dead code, and drops it.
    """

    def __init__(self, function: Callable[..., object]) -> None:
        self.__doc__ = function.__doc__
        self._serial = _compile(function, parallel=False)
        self._threaded = _compile(function, parallel=True)

    def using(self, threads: int) -> Dispatcher:
        return self._threaded if usable_threads(threads) > 1 else self._serial

    def bound(self, threads: int, *arguments: object) -> Any:
        """The machine code for arguments of these types, which spares each call the dispatch."""
        kernel = self.using(threads)
        return kernel.compile(tuple(map(numba.typeof, arguments)))

    def __call__(self, *arguments: object) -> Any:
        return self._serial(*arguments)


def _compile(function: Callable[..., object], parallel: bool) -> Dispatcher:
    # Numba keys its cache by name and notices edits to the kernel's own file only. The name
    # therefore carries the threading and a digest of every file that a kernel can call into.
    copy = types.FunctionType(function.__code__, function.__globals__, function.__name__)
    copy.__qualname__ = f"{function.__name__}_{int(parallel)}_{_source_digest():08x}"
    if parallel:
        loops_only = dict.fromkeys(
            ("comprehension", "reduction", "inplace_binop", "setitem", "numpy", "stencil"), False
        )
        return _cached(numba.njit(copy, nogil=True, parallel=loops_only, **_ANY))
    return _cached(numba.njit(copy, nogil=True, **_OPTIONS))


def _cached(kernel: Dispatcher) -> Dispatcher:
    """Beside the source or in the home; if both are read-only, in a temporary folder or nowhere."""
    try:
        kernel.enable_caching()
    except RuntimeError:
        with contextlib.suppress(OSError, RuntimeError):
            numba.config.CACHE_DIR = str(own_folder("kernels"))
            kernel.enable_caching()
    if folder := kernel.stats.cache_path:
        _caches.add(Path(folder))
        stem = Path(folder, kernel.py_func.__qualname__)
        kernel.compile = functools.partial(_once_a_host, kernel, stem)  # type: ignore[assignment]
    return kernel


def _once_a_host(kernel: Dispatcher, stem: Path, signature: object) -> object:
    """Actors that all lack a kernel take turns, so that one compiles it and the rest load it."""
    mark = Path(f"{stem}.{zlib.crc32(str(signature).encode()):08x}")
    with contextlib.ExitStack() as turn:
        if not mark.exists():
            from filelock import FileLock

            with contextlib.suppress(OSError, NotImplementedError):  # also a wait that is too long
                turn.enter_context(FileLock(f"{mark}.lock", timeout=_SECONDS_A_TURN))
        code = Dispatcher.compile(kernel, signature)
        with contextlib.suppress(OSError):
            mark.touch()
        return code


def is_cache_empty() -> bool:
    """Whether no kernel of this release has been compiled on this host yet."""
    pattern = f"*_{_source_digest():08x}-*.nbi"
    return not any(any(folder.glob(pattern)) for folder in _caches)


@functools.cache
def _source_digest() -> int:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    marks = re.compile(rb"@(Kernel|device|reduction|method|intrinsic)\n")
    return zlib.crc32(b"".join(filter(marks.search, sources)))


def usable_threads(threads: int) -> int:
    """OpenMP's threads do not survive a fork: a child that calls on them is killed, or hangs."""
    return 1 if _is_unsafe_fork else threads


def _note_fork() -> None:
    global _is_unsafe_fork
    _is_unsafe_fork |= "torch" in sys.modules
    with contextlib.suppress(ValueError):  # no kernel has run on threads
        _is_unsafe_fork |= numba.threading_layer() == "omp"


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def use_threads(threads: int) -> None:
    """Size the pool that threaded kernels run on."""
    if usable_threads(threads) > 1:
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))


@device
def fetch(vector: Array) -> None:
    """Start loading all of a vector."""
    for c in range(0, len(vector), LINE // vector.itemsize):
        prefetch(vector, c)


@intrinsic
def call(_: object, address: Type, which: Type, a: Type, b: Type) -> tuple[Signature, object]:
    """The C function at `address`, of an integer and two doubles."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        kind = ir.FunctionType(ir.DoubleType(), [value.type for value in arguments[1:]])
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

    integer, double = numba.types.int64, numba.types.float64
    return double(integer, integer, double, double), generate


@intrinsic
def fma(_: object, a: Type, b: Type, c: Float) -> tuple[Signature, object]:
    """ab + c in the precision of c, rounded once where the processor can.

    Left to the compiler, a loop's vector part and its remainder might be fused differently.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        return call_llvm(builder, f"fmuladd.f{c.bitwidth}", arguments[2].type, *arguments)

    return c(c, c, c), generate


@intrinsic
def prefetch(_: object, vector: Type, index: Type) -> tuple[Signature, object]:
    """Ask the processor to start loading `vector[index]` into its second-level cache."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        word = ir.IntType(32)
        call_llvm(builder, "prefetch.p0", ir.VoidType(), address, word(0), word(2), word(1))

    return numba.types.void(vector, numba.types.intp), generate


def call_llvm(builder: ir.IRBuilder, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
    """One of LLVM's own functions."""
    kind = ir.FunctionType(result, [value.type for value in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}")
    return builder.call(function, arguments)
