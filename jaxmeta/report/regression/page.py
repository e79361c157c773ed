"""The `report.html` of a `Regression`, from its tables."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd
from matplotlib.figure import Figure

from jaxmeta.equations.measures import Measure
from jaxmeta.regression.results.regression import Regression
from jaxmeta.report.digits import interval_texts, measure_name, percent, sentence_case, shown, three_digits
from jaxmeta.report.page import _encoded, filled_page
from jaxmeta.report.plots import forest
from jaxmeta.report.plots.canvas import short_names
from jaxmeta.report.sections import Table, _table, _whole, _words

if TYPE_CHECKING:
    from jaxmeta.report.regression.saving import Asked

Tables = Mapping[str, pd.DataFrame]
_METHODS = {"ml_nmr": "ML-NMR", "pool": "Weighting and pooling"}
_MOST_NAMED = 6


def render_page(result: Regression, about: Mapping[str, Any], asked: "Asked", tables: Tables) -> str:
    """`about` is the head of the result's `run.json`."""
    control, *others = result.treatments
    checks, ok = result.diagnostics(), result.status == "ok"
    chains, draws = result._fit.diverging.shape
    return filled_page(
        partial(_plots, result, asked, tables if ok else {}),
        kind="Multilevel network meta-regression",
        title=f"{', '.join(others)} against {control}, on {result.outcome}",
        notice="" if ok else "The chains did not converge, so there are no estimates.",
        answer=[*answer(result, tables), result._model()],
        leads=1,
        warnings=about["warnings"],
        tables=[*(_effects(result, asked, tables) if ok else ()), *_checks(result, tables)],
        assumptions=list(_assumptions(result)),
        priors=result.priors,
        fit=(
            f"Estimates are posterior medians with equal-tailed intervals, from {chains} NUTS chains of "
            f"{draws:,} draws. The largest R-hat is {checks['r_hat'].max():.3f}, the fewest effective draws "
            f"are {checks['ess'].min():,.0f}, and there were {checks['divergences'].max():,} divergences."
        ),
        about=about,
    )


def answer(result: Regression, tables: Tables) -> Iterator[str]:
    """The effects against the control: overall, or else in an external population, or else in the first."""
    if result.status != "ok":
        yield "There is no estimate."
        return
    table = _against_control(result, tables["contrasts"])
    external = [name for name in table["population"] if name and result._posterior.populations[name].external]
    place = (external or list(table["population"]))[0]
    rows = table[table["population"] == place]
    texts = [
        f"{name} {text}"
        for name, text in zip(rows["treatment"], interval_texts(result.measure, rows), strict=True)
    ]
    kind = "conditional " if result._posterior.structure.columns else ""
    yield (
        f"{f'In {place}, the' if place else 'The'} {kind}{measure_name(result.measure)} against "
        f"{result.treatments[0]}, with its {percent(result.options['level'])} interval, is: "
        f"{'; '.join(texts[:_MOST_NAMED])}{'; and more in the tables' if texts[_MOST_NAMED:] else ''}."
    )


def _against_control(result: Regression, table: pd.DataFrame) -> pd.DataFrame:
    return table[table["baseline"] == result.treatments[0]]


def _heading(result: Regression, what: str) -> str:
    return f"{sentence_case(what)} ({percent(result.options['level'])} interval)"


def _plots(result: Regression, asked: "Asked", tables: Tables) -> Iterator[tuple[str, str, list[str]]]:
    measure = asked.marginal_measure(result)
    if "contrasts" in tables:
        caption = "The average effect for a patient, on the scale of the model."
        yield "Effects", caption, [_encoded(_forest(result, tables["contrasts"], result.measure))]
    if "beside" in tables:
        caption = (
            "Both are marginal effects in the population. Where they part, the answer rests on the method."
        )
        yield "Both methods", caption, [_encoded(_forest(result, tables["beside"], measure))]
    elif "marginal" in tables and result._posterior.structure.columns:
        caption = "The population's mean outcome under each treatment, against that under the control."
        yield "Marginal effects", caption, [_encoded(_forest(result, tables["marginal"], measure))]


def _forest(result: Regression, table: pd.DataFrame, measure: Measure) -> Figure:
    table, arms = _against_control(result, table), short_names(result.treatments)
    external = [name for name, one in result._posterior.populations.items() if one.external]
    table = table.assign(
        label=table["population"].map(short_names(table["population"])),
        group=table["treatment"].map(arms),
        kind=table["population"].isin(external).map({True: "external", False: "population"}),
    )
    if "method" in table:
        pooled = table["method"] == "pool"
        table["label"] += pooled.map({True: ", pooled", False: ", ML-NMR"})
        table["kind"] = table["kind"].mask(pooled, "overall")
    axis = f"{_heading(result, measure_name(measure))}, against {arms[result.treatments[0]]}"
    limits = forest.limits_of(table)
    if not table["population"].any():
        return forest.listed_forest(
            table.assign(label=table["group"], kind="overall").drop(columns="group"),
            measure,
            axis,
            limits,
            "Treatment",
        )
    if table["group"].nunique() == 1:
        return forest.listed_forest(table.drop(columns="group"), measure, axis, limits, "Population")
    return forest.panel_forest(table, measure, axis, limits, forest.panel_columns(table))


def _effects(result: Regression, asked: "Asked", tables: Tables) -> Iterator[Table]:
    marginal = asked.marginal_measure(result)

    def listing(
        title: str, caption: str, table: pd.DataFrame, measure: Measure | None, what: str = ""
    ) -> Table:
        labels = _words(
            table, *(["population"] if table["population"].any() else []), "treatment", "baseline"
        )
        heading = _heading(result, measure_name(measure) if measure else what)
        return _table(title, caption, labels | {heading: interval_texts(measure, table)}, len(labels))

    if "beside" in tables:
        both = tables["beside"].assign(text=interval_texts(marginal, tables["beside"]))
        both = (
            both.pivot(index=["population", "treatment"], columns="method", values="text")
            .fillna("")
            .reset_index()
        )
        columns = _words(both, "population", "treatment") | {
            name: both[key] for key, name in _METHODS.items()
        }
        caption = (
            f"{_heading(result, measure_name(marginal))} against {result.treatments[0]}. Both are marginal. "
            "ML-NMR uses the population's own baseline, and pooling those of the trials that were weighted "
            "to it."
        )
        yield _table("Both methods", caption, columns, 2)
    caption = (
        "The average effect for a patient, on the scale of the model. With covariates it is conditional."
    )
    yield listing("Effects", caption, tables["contrasts"], result.measure)
    if "marginal" in tables:
        caption = (
            "Each compares a population's mean outcomes. contrasts.csv and marginal.csv have every pair."
        )
        yield listing("Marginal effects", caption, _against_control(result, tables["marginal"]), marginal)
    if "outcomes" in tables:
        caption = "A population whose own arms were not fitted is here only if it was given a baseline."
        yield listing("Mean outcomes", caption, tables["outcomes"], None, result._posterior.scale.quantity)
    if "ranks" in tables and len(result.treatments) > 2:
        shares = tables["ranks"].pivot(
            index=["population", "treatment"], columns="rank", values="probability"
        )
        labels = _words(
            shares.index.to_frame(),
            *(["population"] if tables["ranks"]["population"].any() else []),
            "treatment",
        )
        columns = labels | {f"Rank {rank}": column.map("{:.0%}".format) for rank, column in shares.items()}
        caption = f"The probability of each rank, where rank 1 has the {asked.best} {result.outcome}."
        yield _table("Ranks", caption, columns, len(labels))
    if "consistency" in tables:
        splits = tables["consistency"]
        columns = _words(splits, "treatment", "baseline")
        for name in ("direct", "indirect"):
            columns[name.capitalize()] = [
                "" if pd.isna(x) else three_digits(x) for x in shown(result.measure, splits[name])
            ]
        columns["p"] = ["" if pd.isna(p) else "below 0.001" if p < 0.001 else f"{p:.2g}" for p in splits["p"]]
        caption = (
            f"The {measure_name(result.measure)} from the trials that compare the two, and from the rest of "
            "the network. A small p means that they disagree; a large one does not show that they agree."
        )
        yield _table("Direct and indirect evidence", caption, columns, 2)


def _checks(result: Regression, tables: Tables) -> Iterator[Table]:
    rows = tables["parameters"].dropna(subset="divergences")
    columns = _words(rows, "parameter") | {_heading(result, "estimate"): interval_texts(None, rows)}
    columns |= {"R-hat": rows["r_hat"].map("{:.3f}".format), "Effective draws": _whole(rows["ess"])}
    caption = "On the link's scale. d is an effect and mu a baseline, both at the covariates' overall mean."
    yield _table("Parameters", caption, columns)
    if result.status == "ok":
        arms, dic = tables["deviances"], result.dic()
        columns = _words(arms, "study", "arm", "data") | {"Observations": _whole(arms["observations"])}
        columns |= {
            "Residual deviance": arms["residual_deviance"].map("{:.1f}".format),
            "pD": arms["pD"].map("{:.1f}".format),
        }
        caption = (
            f"The residual deviance is {dic['residual_deviance']:.1f}, pD is {dic['pD']:.1f}, and DIC is "
            f"{dic['DIC']:.1f}. A published arm that fits well adds about 1 to the residual deviance."
        )
        yield _table("Fit", caption, columns, 3)
    studies, structure = result._studies, result._posterior.structure
    fitted = ["yes" if name in structure.trials else "no" for name in studies["study"]]
    columns = _words(studies, "study", "data", "arms") | {"Fitted": fitted, "Patients": _whole(studies["n"])}
    yield _table(
        "Studies", "Every study is a population. Those that compare treatments are fitted.", columns, 4
    )


def _assumptions(result: Regression) -> Iterator[str]:
    structure = result._posterior.structure
    yield "Each trial was randomized, and has a baseline of its own."
    if structure.columns:
        yield (
            "The outcome model is right: each covariate acts linearly on the link's scale, and alike in "
            "every trial. In a population unlike the trials with patient rows, the model extrapolates "
            "without warning."
        )
    if structure.modifiers:
        yield (
            "Every effect modifier that differs between the populations is in the model, and a class shares "
            "its own."
        )
    else:
        yield "No effect modifier differs between the populations."
    if result.points:
        yield "In a published arm the covariates have the margins named above, joined by one Gaussian copula."
    if structure.consistent and len(result.treatments) > 2:
        yield "Direct and indirect evidence estimate the same effects."
    if structure.random:
        yield "Effects vary between trials with one SD, tau, whichever the treatments."
    else:
        yield "Given the covariates, an effect is the same in every trial."
