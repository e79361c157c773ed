"""Which terms each study can supply, and what follows where one cannot."""

from collections.abc import Callable, Collection

import numpy as np

from jaxmeta.design.options import Options
from jaxmeta.design.roles import Roles
from jaxmeta.design.terms import Design, Term, covariates_of, is_linear, label
from jaxmeta.errors import InputError

_MOST_PROBLEMS = 10

# From a study's number and a term, to why the study lacks it, or "".
Lacks = Callable[[int, Term], str]


def beyond_summaries(term: Term, imputed: bool) -> str:
    """Why no published table can give a term's mean, or ""."""
    if any(factor.kind == "computed" for factor in term):
        return (
            f"it needs the patients' values of {', '.join(map(repr, sorted(covariates_of(term))))}. If its "
            "mean is published, make it a covariate of its own, with a column of patients and a _mean column."
        )
    if imputed or (len(term) == 1 and term[0].power <= 2):
        return ""
    return (
        "it needs the mean of that product, and an aggregate table has only the columns _mean, _sd, "
        "_median and shares of single covariates. Keep the term in weight_model alone, with enough other "
        "moments, or make it a covariate of its own with a _mean column."
    )


def known_columns(
    design: Design, roles: Roles, options: Options, lacks: Lacks, left_out: Collection[str] = ()
) -> np.ndarray:
    """For each study and column, whether cells may use it. Refuses a gap unless `unreported="omit"`."""
    if roles.summary_targets and options.needs_target_rows:
        raise InputError(
            f"These equations average over the target's patients, and study "
            f"{roles.names[roles.summary_targets[0]]!r} has only summaries. Give imputations=, such as 20."
        )
    known, problems = np.ones((len(roles.names), len(design.terms)), bool), []
    reads = [covariates_of(term) for term in design.terms]
    for study in sorted({*roles.sources, *roles.targets}):
        # A target's mean of a term is needed only if the term is matched.
        needs_model = study in roles.sources or (
            options.weighting == "likelihood" and study in roles.row_targets
        )
        for i, term in enumerate(design.terms):
            needed = i < design.moments or (needs_model and i in design.model)
            if (needed or i not in design.model) and (problem := lacks(study, term)):
                known[study, i] = False
                if needed:
                    problems.append(
                        f"Study {roles.names[study]!r} cannot supply the term {label(term)}: {problem}"
                    )
        # A category goes as a whole, and an unmatched covariate leaves the weight model too.
        for name in {name for names in reads for name in names}:
            mine = [i for i in range(design.moments) if name in reads[i]]
            levels = [i for i in mine if is_linear(design.terms[i]) and design.terms[i][0].kind == "level"]
            if mine and not (known[study, mine].any() and known[study, levels].all()):
                known[study] &= [name not in names for names in reads]
    if problems and options.unreported == "error":
        more = [f"... and {len(problems) - _MOST_PROBLEMS} more."] * (len(problems) > _MOST_PROBLEMS)
        remedy = "To match in each cell only the terms that both sides have, use unreported='omit'."
        raise InputError("\n".join([*problems[:_MOST_PROBLEMS], *more, remedy]))
    return known & np.array([names.isdisjoint(left_out) for names in reads], bool)
