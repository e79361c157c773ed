"""A small synthetic analysis, and a plain view of `Trials` to compare readings by."""

import io
import warnings

import numpy as np
import pandas as pd

import jaxmeta as jm
from jaxmeta.data.trials import PatientStudy

IPD = """\
study,arm,y,age,male,region
Zürich,drug,1,61.5,1,North
Zürich,drug,0,55.0,0,South
Zürich,placebo,0,47.25,1,West
Zürich,placebo,1,72.0,0,North
Beta,drug,1,66.0,1,South
Beta,drug,1,58.5,0,North
Beta,placebo,0,49.0,0,West
Beta,placebo,0,63.0,1,South
"""
AGGREGATE = """\
study,arm,n,y_events,age_mean,age_sd,male_pct,region_North_count,region_South_count
Gamma,drug,1200,410,60.5,8.25,55.5,400,500
Gamma,placebo,800,300,62.0,8.5,50.0,300,200
Delta,drug,80,30,58.1,9.1,61.3,30,25
Delta,placebo,82,21,57.4,9.4,59.8,28,31
"""
OPTIONS = {"outcome": "y", "covariates": ["age", "male", "region"], "treated": "drug"}


def frame(text):
    return pd.read_csv(io.StringIO(text))


def save(folder, text, name="table.csv", encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


def read(ipd=IPD, aggregate=AGGREGATE, **options):
    """`read_trials` on the sample, where either table may be replaced by CSV text or anything else."""
    tables = [frame(table) if isinstance(table, str) else table for table in (ipd, aggregate)]
    return jm.read_trials(*tables, **(OPTIONS | options))


def quietly(*tables, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JaxmetaWarning)
        return read(*tables, **options)


def study(trials, name):
    return next(study for study in trials.studies if study.name == name)


def content(trials, case=str):
    """Every label and number of a reading, as built-in types. `case` is applied to the labels."""
    view = {"treatments": [case(name) for name in trials.treatments], "outcome": trials.outcome_type}
    view["covariates"] = [(c.name, c.kind, [case(level) for level in c.levels]) for c in trials.covariates]
    for one in trials.studies:
        if isinstance(one, PatientStudy):
            columns = [c.cat.codes if c.dtype == "category" else c for _, c in one.covariates.items()]
            numbers = np.column_stack([*columns, one.arm, one.outcome]).tolist()
        else:
            statistics = [*one.means.values(), *one.variances.values(), *one.medians.values()]
            numbers = [one.size, *(statistic.value for statistic in statistics)]
            numbers += [x for code, arm in one.arms.items() for x in (code, arm.size, arm.mean, arm.sd)]
            numbers = [f"{number:.12g}" for number in numbers]
        view[case(one.name)] = numbers
    return view
