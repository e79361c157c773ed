"""`summarize`: patient rows to the aggregate table."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from jaxmeta.data.arms import every_arm
from jaxmeta.data.patients import Patients, load_patients, patient_studies
from jaxmeta.data.read import patient_arms, read_variables
from jaxmeta.data.request import Request, column_names
from jaxmeta.data.table import FileOptions, Findings
from jaxmeta.data.text import TOTALS, fold
from jaxmeta.data.trials import Covariate, OutcomeType


def summarize(
    ipd: Patients,
    *,
    outcome: str,
    covariates: str | Iterable[str],
    treatment: str = "arm",
    study: str = "study",
    outcome_type: OutcomeType | None = None,
    missing: str = "error",
    totals: bool = False,
    categories: str | Iterable[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """The aggregate table of some patient rows: one row per arm, at full precision.

    SDs have the divisor n - 1, and medians are those of the arm. `totals=True` adds a `total` row to each
    study, with the whole trial's medians. An external target has a `total` row alone. The other arguments
    are those of `read_trials`.
    """
    names, coded = column_names("covariates", covariates), column_names("categories", categories)
    request = Request(outcome, names, treatment, study, outcome_type, missing, coded)
    findings = Findings()
    tables = load_patients(ipd, request, FileOptions(encoding, decimal, sheet), findings)
    kinds, kind = read_variables(tables, None, request, findings)
    arms = every_arm([patient_arms(tables, request)])
    for label in arms.names:
        if fold(label) in TOTALS:
            findings.add(f"An arm is named {label!r}, which marks a total in an aggregate table. Rename it.")
    studies = patient_studies(tables, kinds, arms, request, findings)
    findings.finish()

    rows = []
    for trial in sorted(studies, key=lambda trial: trial.name):
        for code in trial.treatments:
            members = trial.arm == code
            rows.append(
                {study: trial.name, treatment: arms.names[code], "n": int(members.sum())}
                | _outcome(outcome, kind, trial.outcome[members])
                | _covariates(kinds, trial.covariates[members])
            )
        if totals or trial.external:
            head = {study: trial.name, treatment: "total", "n": len(trial.arm)}
            rows.append(head | _covariates(kinds, trial.covariates))
    table = pd.DataFrame(rows)
    first = [study, treatment, "n", *_outcome(outcome, kind, np.zeros(1))]
    return table[[*first, *(column for column in table if column not in first)]]


def _sd(values: np.ndarray) -> float:
    return float(values.std(ddof=1)) if len(values) > 1 else 0.0


def _outcome(name: str, kind: OutcomeType, values: np.ndarray) -> dict[str, object]:
    if kind == "continuous":
        return {f"{name}_mean": values.mean(), f"{name}_sd": _sd(values)}
    events: dict[str, object] = {f"{name}_events": int(values.sum())}
    return events if kind == "binary" else events | {f"{name}_sd": _sd(values)}


def _covariates(covariates: Sequence[Covariate], frame: pd.DataFrame) -> dict[str, object]:
    figures: dict[str, object] = {}
    for covariate in covariates:
        name = covariate.name
        if name not in frame:
            continue
        if covariate.kind == "category":
            counts = frame[name].value_counts()
            figures |= {f"{name}_{level}_count": int(counts[level]) for level in covariate.levels}
        elif covariate.kind == "binary":
            figures[f"{name}_count"] = int(frame[name].sum())
        else:
            values = frame[name].to_numpy()
            figures |= {
                f"{name}_mean": values.mean(),
                f"{name}_sd": _sd(values),
                f"{name}_median": np.median(values),
            }
    return figures
