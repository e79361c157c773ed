"""The tables of the report, as text on the reader's scale.

A section is a function of the result and its `Run` that yields its tables, or none. `SECTIONS` orders them.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxmeta.pooling.pooled import Pooled
from jaxmeta.report.digits import (
    failure_text,
    interval_parts,
    interval_texts,
    measure_name,
    median_texts,
    percent,
    sentence_case,
    share_text,
    shown,
    three_digits,
)
from jaxmeta.report.results import Result, Run, compared_quantity, effect_name, effects_of, overall_effects
from jaxmeta.report.survival_curves import has_curves
from jaxmeta.transport.effects import Effects

_MOST_ROWS = 300
_MEANINGS = {
    "omega2": "ω², variance due to case mix",
    "xi2": "ξ², variance beyond case mix",
    "tau2": "τ², total variance",
    "case_mix_share": "Share due to case mix",
}
_LEFT_OUT = {"leave_one_trial_out": "trial", "leave_one_covariate_out": "covariate"}


@dataclass(frozen=True)
class Table:
    """`labels` is the number of columns, at the left, that hold words and not figures."""

    title: str
    caption: str
    headers: list[str]
    rows: list[list[str]]
    labels: int


Section = Callable[[Result, Run], Iterable[Table]]


def _if_pooled(section: Callable[[Pooled, Run], Iterable[Table]]) -> Section:
    """A section that only a pooled result with estimates has."""
    return lambda result, run: (
        section(result, run) if isinstance(result, Pooled) and result.status == "ok" else ()
    )


def _table(title: str, caption: str, columns: Mapping[str, object], labels: int = 1) -> Table:
    rows = pd.DataFrame({place: list(cells) for place, cells in enumerate(columns.values())})  # type: ignore[call-overload]
    if len(rows) > _MOST_ROWS:
        caption += f" These are the first {_MOST_ROWS} of {len(rows):,} rows; the CSV file has them all."
    return Table(title, caption, list(columns), rows[:_MOST_ROWS].astype(str).to_numpy().tolist(), labels)


def _heading(effects: Effects, level: float) -> str:
    return f"{sentence_case(effect_name(effects))} ({percent(level)} interval)"


def _whole(values: pd.Series) -> list[str]:
    return ["" if np.isnan(n) else "census" if np.isinf(n) else f"{n:,.0f}" for n in values.astype(float)]


def _words(table: pd.DataFrame, *names: str) -> dict[str, object]:
    return {sentence_case(name.replace("_", " ")): table[name].fillna("") for name in names if name in table}


def _indirect(result: Result, run: Run) -> Iterator[Table]:
    if "indirect" in run.tables:
        effects, table = effects_of(result), run.tables["indirect"].fillna({"anchor": "none: unanchored"})
        columns = _words(table, "population", "treatment", "baseline", "source", "anchor")
        columns[_heading(effects, effects.level)] = interval_texts(effects.measure, table)
        caption = "Each joins a source to the population's own trial, through an arm that they share."
        yield _table("Indirect comparisons", caption, columns, 5)


def _studies(result: Result, run: Run) -> Iterator[Table]:
    if not (studies := effects_of(result).studies()).empty:
        columns = _words(studies, "study", "data", "role", "arms") | {"Patients": _whole(studies["n"])}
        caption = "A source has patient rows, and is standardized to every population."
        yield _table("Studies", caption, columns, 4)


def _readings(result: Result, run: Run) -> Iterator[Table]:
    if not (readings := effects_of(result).readings()).empty:
        caption = "The cells of the aggregate table, what each was read as, and what was derived from them."
        yield _table("Published figures", caption, _words(readings, *readings.columns), 4)


def _mantel_haenszel(result: Result, run: Run) -> Iterator[Table]:
    effects = effects_of(result)
    if not (table := effects._where_corrected()).empty:
        columns = _words(table, "treatment", "baseline")
        columns[_heading(effects, effects.level)] = interval_texts(effects.measure, table)
        columns |= {"Trials": table["trials"], "Of them with an empty arm": table["corrected"]}
        caption = (
            "Elsewhere 0.5 is added to the counts of trials with an empty arm. This estimate adds nothing. "
            "It takes the effect to be the same in every trial, and adjusts for no covariate."
        )
        yield _table("Mantel-Haenszel", caption, columns, 2)


def _omitted(result: Result, run: Run) -> Iterator[Table]:
    if not (omitted := effects_of(result).omitted()).empty:
        omitted = omitted.assign(cell=omitted["source"] + " → " + omitted["target"])
        omitted = omitted.groupby(["term", "unreported_by"], sort=False)["cell"].agg("; ".join).reset_index()
        columns = _words(omitted, "term", "unreported_by") | {"Cells (source → target)": omitted["cell"]}
        caption = "These cells are not adjusted for these terms. See the assumptions."
        yield _table("Terms left out", caption, columns, 3)


def _cells(result: Result, run: Run) -> Iterator[Table]:
    effects = effects_of(result)
    cells = effects._distinct_cells()
    places = _words(cells, "target", "source") if effects.adjusted else {"Trial": cells["source"]}
    columns = places | _words(cells, "treatment", "baseline")
    figures = {_heading(effects, effects.level): interval_texts(effects.measure, cells)}
    figures["Effective size"] = _whole(cells["ess"])
    caption = "The effect of each source's version of the treatment in each target's population."
    if effects.adjusted:
        yield _table("Standardized effects", caption, columns | figures, len(columns))
    else:
        yield _table("The trials' own effects", "Nothing was adjusted for.", columns | figures, len(columns))


def _arms(result: Result, run: Run) -> Iterator[Table]:
    effects = effects_of(result)
    if not (arms := effects.arms()).empty:
        name = "Mean"
        caption = (
            f"The mean of {effects.outcome} in each arm, in each target's population: a risk for a yes/no "
            "outcome, and a rate for a count with follow-up."
        )
        if has_curves(effects):
            name = sentence_case(compared_quantity(effects))
            caption = "From each arm's Kaplan-Meier curve, in each target's population."
        figures = {
            f"{name} ({percent(effects.level)} interval)": interval_texts(None, arms),
            "Effective size": _whole(arms["ess"]),
        }
        caption += " An effect is no surer than its smaller arm."
        yield _table("Each arm", caption, _words(arms, "target", "source", "arm") | figures, 3)


def _distinct(effects: Effects, table: pd.DataFrame) -> pd.DataFrame:
    return table[(table["target"] == table["source"]) | effects.adjusted]


def _medians(result: Result, run: Run) -> Iterator[Table]:
    if has_curves(effects := effects_of(result)):
        table = _distinct(effects, effects.medians())
        figures = {
            f"Median ({percent(effects.level)} interval)": median_texts(table),
            "Events": _whole(table["events"]),
            "Followed up to": map(three_digits, table["follow_up"]),
        }
        caption = (
            "When each arm's Kaplan-Meier curve reaches a half. NR is not reached. The intervals take the "
            "weights as known, and the events are counted without them."
        )
        yield _table("Median times", caption, _words(table, "target", "source", "arm") | figures, 3)


def _proportional_hazards(result: Result, run: Run) -> Iterator[Table]:
    effects = effects_of(result)
    if has_curves(effects) and len(table := _distinct(effects, effects.proportional_hazards())):
        columns = _words(table, "target", "source", "treatment", "baseline")
        figures = {
            "χ²": table["statistic"].map("{:.2f}".format).replace("nan", ""),
            "p": _p_texts(table["p"]),
        }
        advice = (
            "one hazard ratio is then an average that depends on follow-up, and rmst_diff may suit better"
            if effects.measure.name == "log_hr"
            else "the measure of this analysis does not need it to be constant"
        )
        caption = (
            f"A test for a trend in the hazard ratio over time. A small p means that it changes: {advice}. A "
            "large p does not show that it is constant. p is not corrected for the number of tests."
        )
        yield _table("Proportional hazards", caption, columns | figures, len(columns))


def _p_texts(values: pd.Series) -> list[str]:
    return ["not tested" if np.isnan(p) else "below 0.001" if p < 0.001 else f"{p:.2g}" for p in values]


@_if_pooled
def _populations(pooled: Pooled, run: Run) -> Iterator[Table]:
    effects, rows = pooled.effects, pooled.populations()
    outside = rows["population"].isin(effects.external)
    external = rows[outside].assign(population=rows["population"][outside] + " (external)")
    overall = overall_effects(pooled).assign(population="Overall")
    table = pd.concat([overall, external, rows[~outside]], ignore_index=True)
    columns = _words(table, "population", *(("treatment", "baseline") if "treatment" in rows else ()))
    wide = table.assign(lower=table["prediction_lower"], upper=table["prediction_upper"])
    figures = {
        _heading(effects, pooled.options["level"]): interval_texts(effects.measure, table),
        "Prediction for a new trial": [bounds for _, bounds in interval_parts(effects.measure, wide)],
    }
    caption = "The mean effect over the trials' versions of the treatment, and the range for one more trial."
    yield _table("Pooled effects", caption, columns | figures, len(columns))


@_if_pooled
def _network(pooled: Pooled, run: Run) -> Iterator[Table]:
    for population in (None, *pooled.effects.external) if len(pooled.treatments) > 2 else ():
        if population is None or population in set(pooled.populations()["population"]):
            yield _league(pooled, population)
            yield _ranks(pooled, population, run.best)


def _where(population: str | None) -> str:
    return "overall" if population is None else f"in {population}"


def _league(pooled: Pooled, population: str | None) -> Table:
    pairs, names = pooled.contrasts(population), pooled.treatments
    mirrored = pairs.assign(
        treatment=pairs.baseline,
        baseline=pairs.treatment,
        estimate=-pairs.estimate,
        lower=-pairs.upper,
        upper=-pairs.lower,
    )
    pairs = pd.concat([pairs, mirrored])
    keys = zip(pairs["treatment"], pairs["baseline"], strict=True)
    texts = dict(zip(keys, interval_texts(pooled.effects.measure, pairs), strict=True))
    rows = [[row, *(texts.get((row, column), "—").replace(" (", "\n(") for column in names)] for row in names]
    heading = _heading(pooled.effects, pooled.options["level"])
    caption = f"{heading} of the row's treatment against the column's, pooled over the whole network."
    return Table(f"League table, {_where(population)}", caption, ["Treatment", *names], rows, 1)


def _ranks(pooled: Pooled, population: str | None, best: str) -> Table:
    shares = pooled.ranks(population, best=best).pivot(
        index="treatment", columns="rank", values="probability"
    )
    shares = shares.iloc[np.argsort(shares.to_numpy() @ shares.columns.to_numpy(), kind="stable")]
    columns = {f"Rank {rank}": column.map("{:.0%}".format) for rank, column in shares.items()}
    caption = (
        f"The probability of each rank, where rank 1 has the {best} {compared_quantity(pooled.effects)}. "
        "A rank says nothing of how large the differences are."
    )
    return _table(f"Ranks, {_where(population)}", caption, {"Treatment": shares.index} | columns)


@_if_pooled
def _consistency(pooled: Pooled, run: Run) -> Iterator[Table]:
    if (splits := pooled.consistency()).empty:
        return
    measure, columns = pooled.effects.measure, _words(splits, "treatment", "baseline")
    for name in ("direct", "indirect"):
        columns[name.capitalize()] = list(map(three_digits, shown(measure, splits[name])))
    difference = f"Difference{' of the logarithms' if measure.ratio else ''} (standard error)"
    columns[difference] = [
        f"{three_digits(row.difference)} ({three_digits(row.se)})" for row in splits.itertuples()
    ]
    columns["p"] = _p_texts(splits["p"])
    caption = (
        f"The {measure_name(measure)} from the trials that compare the two treatments, and from the rest of "
        "the network. A small p means that they disagree. A large one does not show that they agree, as the "
        "test has little power. p is not corrected for the number of pairs."
    )
    yield _table("Direct and indirect evidence", caption, columns, 2)


def _variances(table: pd.DataFrame) -> list[str]:
    return [
        share_text(row)
        if row["parameter"] == "case_mix_share"
        else failure_text("ok")
        if np.isnan(row["estimate"])
        else "{} ({} to {})".format(*map(three_digits, row[["estimate", "lower", "upper"]]))
        for _, row in table.iterrows()
    ]


@_if_pooled
def _heterogeneity(pooled: Pooled, run: Run) -> Iterator[Table]:
    table, measure = pooled.to_frame().tail(len(_MEANINGS)), pooled.effects.measure
    table = table if pooled.split else table[table["parameter"] == "tau2"]
    columns = {
        "Parameter": table["parameter"].map(_MEANINGS),
        f"Estimate ({percent(pooled.options['level'])} interval)": _variances(table),
    }
    caption = f"Variances of the {'log ' if measure.ratio else ''}{measure_name(measure)} between trials."
    yield _table("Heterogeneity", caption, columns)


@_if_pooled
def _sensitivity(pooled: Pooled, run: Run) -> Iterable[Table]:
    return [
        _left_out(pooled, what, run.tables[name]) for name, what in _LEFT_OUT.items() if name in run.tables
    ]


def _left_out(pooled: Pooled, what: str, table: pd.DataFrame) -> Table:
    rows = table[table["parameter"].str.startswith("theta")]
    total = table[table["parameter"] == "tau2"].set_index("left_out").reindex(rows["left_out"])
    columns = _words(rows, "left_out")
    if len(pooled.treatments) > 2:
        columns["Treatment"] = rows["parameter"].str.removeprefix("theta[").str.removesuffix("]")
    figures = {
        _heading(pooled.effects, pooled.options["level"]): interval_texts(pooled.effects.measure, rows),
        "τ²": _variances(total),
    }
    if "failed_cells" in rows and rows["failed_cells"].any():
        figures["Cells without an estimate"] = _whole(rows["failed_cells"])
    caption = f"The pooled effect, estimated again without each {what} in turn."
    return _table(f"Leaving out one {what}", caption, columns | figures, len(columns))


SECTIONS: list[Section] = [
    _indirect,
    _network,
    _consistency,
    _populations,
    _mantel_haenszel,
    _heterogeneity,
    _sensitivity,
    _studies,
    _omitted,
    _cells,
    _arms,
    _medians,
    _proportional_hazards,
    _readings,
]
