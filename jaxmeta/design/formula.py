"""Formulas to terms, through formulaic's parser."""

import ast
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import pairwise, product
from math import prod
from typing import Any

from jaxmeta.data.limits import MAX_TERMS
from jaxmeta.data.trials import Covariate
from jaxmeta.design.options import Options
from jaxmeta.design.terms import Design, Factor, Term, factors_of, require_terms
from jaxmeta.errors import InputError, suggestion

# From an expression and the covariates that it reads, to the names of the columns that it makes.
Compute = Callable[[str, tuple[str, ...]], Sequence[str]]


def read_design(covariates: Sequence[Covariate], options: Options, compute: Compute) -> Design:
    """The weight model defaults to every covariate's main effect, and the moments to the weight model."""
    by_name = {covariate.name: covariate for covariate in covariates}
    model: list[Term] = [(f,) for c in covariates for f in factors_of(c)[c.kind == "category" :]]
    if options.weight_model is not None:
        model = _terms("weight_model", options.weight_model, by_name, compute)
    moments = model if options.moments is None else _terms("moments", options.moments, by_name, compute)
    return Design.of(covariates, model if options.models_weights else moments, moments)


def _bounded_parser() -> Any:
    """formulaic's parser, stopped once a part has far too many terms. Its own power lists every product."""
    from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
    from formulaic.parser.types import OrderedSet

    def checked(terms: Any) -> Any:
        if isinstance(terms, OrderedSet) and len(terms) > 5 * MAX_TERMS:  # some may yet be subtracted
            require_terms(len(terms))
        return terms

    def bounded(symbol: str, usual: Any, *sides: Any, context: Any = None) -> Any:
        if symbol not in ("**", "^"):
            return checked(usual(*sides, context=context))
        base, power = sides
        if not (times := " ".join(map(str, power))).isdecimal() or not int(times):
            raise SyntaxError("A power must be a whole number of 1 or more.")
        terms = base
        for _ in range(1, min(int(times), 2 * len(base))):
            terms = checked(OrderedSet(left * right for left, right in product(terms, base)))
        return terms

    class Resolver(DefaultOperatorResolver):
        @property
        def operators(self) -> Any:
            found = super().operators
            for one in found:
                vars(one)["to_terms"] = partial(bounded, one.symbol, one.to_terms)
            return found

    return DefaultFormulaParser(operator_resolver=Resolver())


@lru_cache(maxsize=64)
def _parsed(option: str, text: str) -> list[tuple[tuple[str, str], ...]]:
    """Each term's factors, as (expression, how formulaic would evaluate it)."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError
    from formulaic.parser.algos import tokenize

    try:
        formula, tokens = (
            Formula(text, _ordering="none", _parser=_bounded_parser()),
            [token.token for token in tokenize(text)],
        )
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"{option}={text!r} is not a formula: {reason}") from error
    if not isinstance(formula, SimpleFormula):
        raise InputError(f"{option}={text!r} must be one formula with no left side, such as 'age + male'.")
    for before, token in pairwise(tokens):
        if token.startswith(("**", "^")) and before != ")":
            raise InputError(
                f"{option}: a power needs I(), as in I({before}**2); bare, it means {before} alone."
            )
    terms = [tuple((factor.expr, factor.eval_method.value) for factor in term.factors) for term in formula]
    if (("1", "literal"),) not in terms:
        raise InputError(
            f"{option}={text!r} removes the intercept, which the weights need. Leave out '-1' or '0'."
        )
    return [kept for term in terms if (kept := tuple(factor for factor in term if factor[1] != "literal"))]


def _terms(option: str, text: str, covariates: Mapping[str, Covariate], compute: Compute) -> list[Term]:
    parsed = _parsed(option, text)
    require_terms(len(parsed))
    read = {factor: _choices(option, *factor, covariates, compute) for term in parsed for factor in term}
    present = {frozenset(tuple(read[factor]) for factor in term) for term in [(), *parsed]}
    terms: dict[Term, None] = {}
    for term in parsed:
        factors = list(dict.fromkeys(tuple(read[factor]) for factor in term))
        levels = [choices[0][0].kind == "level" for choices in factors]
        # A category loses its first level where the term without it is in the model, as in R.
        reduced = [
            level and frozenset(factors) - {own} in present
            for level, own in zip(levels, factors, strict=True)
        ]
        coded = [choices[drop:] for choices, drop in zip(factors, reduced, strict=True)]
        require_terms(len(terms) + prod(map(len, coded)))
        products = [_multiplied(option, [f for part in parts for f in part]) for parts in product(*coded)]
        terms |= dict.fromkeys(products[all(levels) and not any(reduced) :])
    return list(terms)


def _multiplied(option: str, factors: Sequence[Factor]) -> Term:
    """The product, in which a yes/no's power is itself."""
    powers: Counter[Factor] = Counter()
    for factor in factors:
        powers[replace(factor, power=1)] += factor.power
    if len(factors) > 1 and any(factor.kind == "median" for factor in factors):
        raise InputError(f"{option}: median() cannot be part of an interaction.")
    return tuple(sorted(replace(f, power=n if f.kind == "numeric" else 1) for f, n in powers.items()))


def _covariate(option: str, name: str, covariates: Mapping[str, Covariate]) -> Covariate:
    if name not in covariates:
        raise InputError(
            f"{option} uses {name!r}, which is not among the covariates ({', '.join(covariates)})."
            f"{suggestion(name, covariates)} Put a name with spaces or signs between backticks."
        )
    return covariates[name]


def _choices(
    option: str, expression: str, method: str, covariates: Mapping[str, Covariate], compute: Compute
) -> list[Term]:
    """The columns that one factor of a formula stands for."""
    if method == "lookup":
        return [(factor,) for factor in factors_of(_covariate(option, expression, covariates))]
    quoted = dict(enumerate(re.findall(r"`([^`]*)`", expression)))
    numbers = iter(quoted)
    tree = ast.parse(re.sub(r"`[^`]*`", lambda _: f"_quoted{next(numbers)}", expression), mode="eval").body

    def covariate(node: ast.Name) -> Covariate:
        name = quoted[int(node.id[7:])] if node.id.startswith("_quoted") else node.id
        return _covariate(option, name, covariates)

    match tree:
        case ast.Call(ast.Name("median"), [ast.Name() as node], []):
            if covariate(node).kind != "numeric":
                raise InputError(f"{option}: {expression} needs a numeric covariate.")
            return [(Factor(covariate(node).name, "median"),)]
        case ast.Call(ast.Name("C"), [ast.Name() as node], []) if covariate(node).kind != "numeric":
            return [(factor,) for factor in factors_of(covariate(node))]
        case ast.Call(ast.Name("I"), [inner], []):
            tree = inner
    if any(isinstance(node, ast.BitXor) for node in ast.walk(tree)):
        raise InputError(f"{option}: in {expression}, write a power with ** and not ^.")
    if (factors := _monomial(tree, covariate)) is not None:
        return [_multiplied(option, factors)]
    functions = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    functions |= {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    data = [node for node in names if id(node) not in functions or node.id in covariates]
    reads = tuple(sorted({covariate(node).name for node in data}))
    if not reads:
        raise InputError(f"{option}: {expression} uses no covariate.")
    return [(Factor(name, "computed", reads=reads),) for name in compute(expression, reads)]


def _monomial(node: Any, covariate: Callable[[ast.Name], Covariate]) -> list[Factor] | None:
    """The factors of a product of whole powers of covariates, or None for any other expression."""
    match node:
        case ast.Name() if covariate(node).kind != "category":
            return factors_of(covariate(node))
        case ast.BinOp(left, ast.Mult(), right):
            first, second = _monomial(left, covariate), _monomial(right, covariate)
            return first and second and first + second
        case ast.BinOp(left, ast.Pow(), ast.Constant(power)) if power in range(1, 10):
            base = _monomial(left, covariate)
            return base and base * int(power)  # type: ignore[arg-type]
    return None
