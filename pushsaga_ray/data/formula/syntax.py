"""What a formula says, by formulaic. Only the driver imports that, and it evaluates nothing."""

import ast
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from pushsaga_ray.data.formula.expressions import column_of, columns_in, function_of, parsed, walk
from pushsaga_ray.data.formula.transforms import TRANSFORMS
from pushsaga_ray.errors import InputError, brief
from pushsaga_ray.text import fold


class Factor(NamedTuple):
    label: str
    code: str
    is_category: bool = False
    """Whether C() makes it one, whatever its column holds."""
    reference: str | None = None


class Formula(NamedTuple):
    target: str | None
    event: str | None
    terms: tuple[tuple[Factor, ...], ...]
    intercept: bool
    offsets: tuple[str, ...]
    strata: tuple[str, ...]

    @property
    def variables(self) -> tuple[str, ...]:
        codes = (*(factor.code for term in self.terms for factor in term), *self.offsets)
        return tuple(dict.fromkeys(name for code in codes for name in columns_in(parsed(code))))

    @property
    def categorical(self) -> tuple[str, ...]:
        factors = (factor for term in self.terms for factor in term if factor.is_category)
        return tuple(dict.fromkeys(columns_in(parsed(factor.code))[0] for factor in factors))


@functools.lru_cache(64)
def formula_of(text: str) -> Formula:
    import formulaic

    try:
        whole: Any = formulaic.Formula(text)
    except Exception as error:
        cause = str(error).partition("\n")[0]
        hint = " Name each column, in place of the dot." * ("`.`" in cause)
        raise InputError(f"--formula {brief(text)} cannot be read: {cause}{hint}") from None
    left, right = getattr(whole, "lhs", None), getattr(whole, "rhs", whole)
    if not all(isinstance(side, formulaic.SimpleFormula | None) for side in (left, right)):
        raise InputError("--formula has one part on each side of ~, and no |.")
    terms, offsets, strata, intercept = [], [], [], False
    for term in right:
        first = term.factors[0]
        node = parsed(_code(first))
        special = function_of(node) if len(term.factors) == 1 else None
        if str(term) == "1":
            intercept = True
        elif special == "strata":
            strata += _columns_of(node)
        elif special == "offset" and isinstance(node, ast.Call) and len(node.args) == 1:
            if any(function_of(part) in TRANSFORMS for part in walk(node.args[0])):
                raise InputError(f"--formula: {first.expr} may only depend on each row itself.")
            offsets.append(ast.unparse(node.args[0]))
        else:
            terms.append(tuple(map(_factor, term.factors)))
    formula = Formula(*_outcome(left), tuple(terms), intercept, tuple(offsets), tuple(strata))
    for name in filter(None, (formula.target, formula.event)):
        if fold(name) in map(fold, formula.variables):
            raise InputError(f"--formula has {name} on both sides.")
    return formula


def codings(
    terms: Sequence[Sequence[Factor]], is_category: Mapping[Factor, bool], intercept: bool
) -> list[list[list[tuple[Factor, bool]]]]:
    """For each term, the products that make its columns. With each factor goes whether it leaves
    out its reference, which it does wherever the design would otherwise lack full rank.
    """
    import formulaic
    import pandas

    names = {factor: f"f{i}" for i, factor in enumerate(is_category)}
    factors = {name: factor for factor, name in names.items()}
    rows = pandas.DataFrame(
        {
            names[f]: pandas.Categorical([0, 1]) if is_one else [0.0, 1]
            for f, is_one in is_category.items()
        },
        range(2),
    )
    text = " + ".join([str(int(intercept)), *(":".join(map(names.__getitem__, t)) for t in terms)])
    spec: Any = formulaic.model_matrix(text, rows, context={}).model_spec
    return [
        [[(factors[f.factor.expr], f.reduced) for f in part.factors] for part in row.scoped_terms]
        for row in spec.structure[intercept:]
    ]


def _code(factor: Any) -> str:
    return f"Q({factor.expr!r})" if factor.eval_method.value == "lookup" else str(factor.expr)


def _factor(factor: Any) -> Factor:
    node = parsed(_code(factor))
    if not (isinstance(node, ast.Call) and function_of(node) == "C"):
        if not columns_in(node):
            raise InputError(f"--formula: the term {factor.expr} has no column.")
        return Factor(factor.expr, ast.unparse(node))
    match [*node.args, *(word.value for word in node.keywords)]:
        case [column] if column_of(column) is not None:
            return Factor(factor.expr, ast.unparse(column), True)
        case [column, ast.Call() as call] if column_of(column) is not None:
            given = [*call.args, *(word.value for word in call.keywords)]
            is_treatment = function_of(call) in ("Treatment", "contr.treatment")
            if is_treatment and len(given) == 1 and isinstance(given[0], ast.Constant):
                return Factor(factor.expr, ast.unparse(column), True, str(given[0].value))
    raise InputError(
        f"--formula: {factor.expr} is not known. Write C(column), or with a reference "
        "C(column, Treatment('value'))."
    )


def _columns_of(call: ast.expr) -> list[str]:
    assert isinstance(call, ast.Call)
    names = [column_of(argument) for argument in call.args]
    if not names or None in names or call.keywords:
        raise InputError(f"--formula: {ast.unparse(call)} may hold only names of columns.")
    return list(filter(None, names))


def _outcome(left: Any) -> tuple[str | None, str | None]:
    """The target, and the event of Surv(time, event)."""
    if not left:
        return None, None
    node = parsed(_code(left[0].factors[0]))
    if len(left) == len(left[0].factors) == 1:
        if function_of(node) == "Surv" and len(names := _columns_of(node)) == 2:
            return names[0], names[1]
        if (name := column_of(node)) is not None:
            return name, None
    raise InputError("The left side of --formula is one column, or Surv(time, event).")
