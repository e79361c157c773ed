"""Doing once what rival analyses have in common. XLA does not merge repeated loops."""

from typing import Any

from jax.extend.core import ClosedJaxpr, Literal, Var

from jaxmeta.simulation.fingerprint import digest_of


def without_repeats(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same computation, less each top-level operation that repeats an earlier one."""
    jaxpr = closed.jaxpr
    constants: dict[str, Var] = {}
    stands_for = {
        variable: constants.setdefault(f"{variable.aval}{digest_of(Literal(value, variable.aval))}", variable)
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True)
    }

    def resolve(atoms: Any) -> list[Any]:
        return [atom if isinstance(atom, Literal) else stands_for.get(atom, atom) for atom in atoms]

    results: dict[Any, list[Var]] = {}
    kept = []
    for equation in jaxpr.eqns:
        inputs = resolve(equation.invars)
        names = tuple((atom.aval, digest_of(atom)) if isinstance(atom, Literal) else atom for atom in inputs)
        identity = (equation.primitive, names, digest_of(sorted(equation.params.items())))
        if equation.effects or identity not in results:
            # New variables, because a result that this operation drops may be one that its repeat keeps.
            results[identity] = [Var(variable.aval) for variable in equation.outvars]
            kept.append(equation.replace(invars=inputs, outvars=results[identity]))
        stands_for.update(zip(equation.outvars, results[identity], strict=True))
    return closed.replace(jaxpr=jaxpr.replace(eqns=kept, outvars=resolve(jaxpr.outvars)))
