"""What type the outcome is, judged from both tables, and its patient values."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxmeta.data.aggregate import Aggregate
from jaxmeta.data.patients import PatientTable
from jaxmeta.data.request import Request
from jaxmeta.data.table import Findings
from jaxmeta.data.text import fold, listed
from jaxmeta.data.trials import OutcomeType
from jaxmeta.data.variables import (
    beyond_binary,
    find_columns,
    is_empty,
    keep_numbers,
    refuse_absent,
    use_codes,
)


def read_outcome(
    tables: Sequence[PatientTable], aggregate: Aggregate | None, request: Request, findings: Findings
) -> OutcomeType:
    """Decide the outcome's type, and store its values in the patient tables."""
    name, declared = request.outcome, request.outcome_type
    columns = find_columns(name, tables, findings)
    events, means = (bool(aggregate and aggregate.gives(name, statistic)) for statistic in ("events", "mean"))
    if is_empty(columns):
        if not (events or means or (aggregate and not np.isnan(aggregate.figures("estimate")).all())):
            refuse_absent("outcome", name, tables, aggregate, findings)
        if aggregate and events and means and not declared:
            findings.add(f"{aggregate.table.name} has both events and means of {name!r}. Give outcome_type=.")
        differences = aggregate and "md" in map(fold, aggregate.labels("measure"))
        return declared or ("continuous" if not events and (means or differences) else "binary")

    use_codes(columns, only_binary=declared in (None, "binary"))
    binary = keep_numbers(name, columns, "Give a number, or code a binary outcome 0/1 or no/yes.", findings)
    kind = declared or ("binary" if binary else "continuous")
    distinct = set(pd.unique(np.concatenate([column.numbers.values for column in columns]))[:5].tolist())
    distinct = {value for value in distinct if not np.isnan(value)}
    coded = not declared and not binary and (len(distinct) <= 2 or (events and not means))
    for column in columns:
        values = column.numbers.values
        if kind == "binary" or coded:
            remedy = "Code a binary outcome 0/1 or no/yes, or else give outcome_type='continuous' or 'count'."
            column.refuse(findings, beyond_binary(values), f"is not 0 or 1. {remedy}")
        elif kind == "count":
            wrong = (values < 0) | (np.floor(values) < values)
            column.refuse(findings, wrong, "is not a count. Give a whole number of 0 or more.")
    if not declared and not coded and len(distinct) == 3 and (distinct > {0, 1} or distinct > {1, 2}):
        findings.note(
            f"The outcome {name!r} takes only the values {listed(sorted(distinct))}, and was read as "
            "continuous. If it is binary, code it 0/1 and leave unknown outcomes empty; if not, give "
            "outcome_type=."
        )
    return "binary" if coded else kind
