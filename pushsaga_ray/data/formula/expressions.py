"""The expressions in a formula. They are interpreted, and can call only the listed functions."""

import ast
import functools
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, cast

import numpy as np

from pushsaga_ray.arrays import Array, Json
from pushsaga_ray.data.formula.transforms import TRANSFORMS
from pushsaga_ray.errors import InputError, brief, some

_OF_NUMPY = (
    *("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sin", "cos", "floor"),
    *("ceil", "sign", "power", "minimum", "maximum", "clip", "where"),
)
_ARITY = {"power": 2, "minimum": 2, "maximum": 2, "clip": 3, "where": 3}
FUNCTIONS: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _OF_NUMPY}
FUNCTIONS["I"] = lambda x: x
_OPERATORS: dict[type, Callable[..., Any]] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide},
    **{ast.Pow: np.power, ast.FloorDiv: np.floor_divide, ast.Mod: np.mod},
    **{ast.BitAnd: np.logical_and, ast.BitOr: np.logical_or, ast.Invert: np.logical_not},
    **{ast.USub: np.negative, ast.UAdd: np.positive, ast.Eq: operator.eq, ast.NotEq: operator.ne},
    **{ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal},
}
_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")


@functools.lru_cache(1024)
def parsed(code: str) -> ast.expr:
    """A name in backticks becomes Q("name"), which is the other way to write it."""
    plain = _QUOTED.sub(lambda found: found[1] or f"Q({found[2]!r})", code)
    try:
        return ast.parse(plain.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"--formula: {brief(code)} is no expression.") from None


def column_of(node: ast.expr) -> str | None:
    """The column that an expression merely names. A name may hold dots, as in R."""
    match node:
        case ast.Name(name):
            return name
        case ast.Attribute(start, end) if (first := column_of(start)) is not None:
            return f"{first}.{end}"
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return name
    return None


def function_of(node: ast.expr) -> str | None:
    if not isinstance(node, ast.Call) or column_of(node) is not None:
        return None
    return ast.unparse(node.func).removeprefix("np.")


def walk(node: ast.expr) -> Iterator[ast.expr]:
    """Every part, the inner ones first. It refuses all that `evaluate` would not know."""
    for part in _parts(node):
        yield from walk(part)
    yield node


def columns_in(node: ast.expr) -> list[str]:
    return [*dict.fromkeys(filter(None, map(column_of, walk(node))))]


def evaluate(node: ast.expr, columns: Callable[[str], Array], states: Mapping[str, Json]) -> Any:
    """`states` hold what the sites have agreed on for each call of a transform."""
    if (name := column_of(node)) is not None:
        return columns(name)
    if isinstance(node, ast.Constant):
        return node.value if isinstance(node.value, str) else np.float64(cast(float, node.value))
    values = [evaluate(part, columns, states) for part in _parts(node)]
    match node:
        case ast.BinOp(op=op) | ast.UnaryOp(op=op) | ast.Compare(ops=[op]):
            return 1.0 * _OPERATORS[type(op)](*values)
        case ast.Call() if (name := function_of(node)) in TRANSFORMS:
            return TRANSFORMS[name].apply(np.asarray(values[0], float), states[ast.unparse(node)])
    return FUNCTIONS[function_of(node) or ""](*values)


def constants_of(call: ast.Call) -> tuple[list[object], Json]:
    """A transform's arguments after the first."""
    try:
        named = {str(word.arg): ast.literal_eval(word.value) for word in call.keywords}
        return [ast.literal_eval(argument) for argument in call.args[1:]], named
    except ValueError:
        raise InputError(
            f"--formula: in {ast.unparse(call)}, all arguments but the first must be constants."
        ) from None


def _parts(node: ast.expr) -> list[ast.expr]:
    name = function_of(node)
    match node:
        case _ if column_of(node) is not None:
            return []
        case ast.Constant(int() | float() | str()):
            return []
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
            type(op) in _OPERATORS
        ):
            return [left, right]
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return [operand]
        case ast.Call(_, [first, *_]) if name in TRANSFORMS:
            constants_of(node)
            return [first]
        case ast.Call(_, arguments, []) if name in FUNCTIONS and len(arguments) == _ARITY.get(
            name, 1
        ):
            return arguments
        case ast.BinOp(op=ast.BitXor()):
            raise InputError(f"--formula: write a power with **, not ^, in {ast.unparse(node)}.")
    allowed = some([*FUNCTIONS, *TRANSFORMS], 50)
    raise InputError(
        f"--formula cannot work out {brief(ast.unparse(node))}. An expression may hold columns, "
        f"numbers, arithmetic, comparisons and calls of {allowed}."
    )
