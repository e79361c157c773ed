"""A `Regression` as tables, a report and a record."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from jaxmeta.data.formats.writing import StrPath, csv_text
from jaxmeta.equations.measures import Measure
from jaxmeta.errors import InputError, JaxmetaWarning, require_choice, warn
from jaxmeta.options import plain as plain_option
from jaxmeta.pooling.options import describe
from jaxmeta.pooling.pooled import Pooled
from jaxmeta.regression.results.regression import Regression
from jaxmeta.report.folder import PAGE, RECORD, Folder
from jaxmeta.report.record import plain, versions
from jaxmeta.report.regression.record import record_text
from jaxmeta.report.results import require_estimates

TABLES = ("parameters", "diagnostics", "deviances", "contrasts", "ranks", "outcomes", "marginal")
_INTERVAL = ["estimate", "lower", "upper"]


@dataclass(frozen=True)
class Asked:
    """What a report is to show. `baselines` has the `baseline` of `Regression.outcomes`, by population."""

    best: str = "highest"
    measure: Any = None
    baselines: Mapping[str, Any] = field(default_factory=dict)
    beside: Pooled | None = None
    commands: Sequence[str] = ()
    reading: Mapping[str, Any] | None = None

    def check(
        self, outcome: str, treatments: Sequence[str], populations: Sequence[str], level: float
    ) -> None:
        require_choice("best", self.best, ("highest", "lowest"))
        for name in self.baselines:
            require_choice("A population with a baseline", name, populations)
        if (pooled := self.beside) is None:
            return
        require_estimates(pooled)
        effects = pooled.effects
        same = set(pooled.treatments) == set(treatments) and pooled.treatments[0] == treatments[0]
        if not same or effects.outcome != outcome or pooled.options["level"] != level:
            raise InputError(
                "The pooled result to show beside the regression must have the same outcome, treatments, "
                "control and level. Fit both to the same trials."
            )
        if self.measure is not None and getattr(self.measure, "name", self.measure) != effects.measure.name:
            raise InputError(f"The pooled result has measure={effects.measure.name!r}, so leave measure out.")

    def marginal_measure(self, result: Regression) -> Measure:
        scale = result._posterior.scale
        if self.beside is not None:
            return self.beside.effects.measure
        return scale.marginal(
            scale.measure_name if scale.link is None and self.measure is None else self.measure
        )


def save_regression(
    result: Regression, folder: StrPath, best: str | None, measure: Any, baselines: Any, beside: Pooled | None
) -> None:
    """`jm.save` for a `Regression`."""
    if not isinstance(result, Regression):
        raise InputError(
            f"Give the result of standardize or pool, or of ml_nmr, not {type(result).__name__}."
        )
    if not isinstance(baselines, Mapping | None):
        raise InputError("baselines must map populations to their baselines, as in {'registry': 0.2}.")
    named = {str(name): given for name, given in (baselines or {}).items()}
    place = Folder(folder, result.inputs).check([PAGE, RECORD])
    place.replace(result_files(result, Asked(result._best if best is None else best, measure, named, beside)))


def _stacked(places: Iterable[str | None], make: Callable[[Any], pd.DataFrame], asked: Asked) -> pd.DataFrame:
    """A table for each population that can have one. One that was asked for by name must."""
    parts = {}
    for place in places:
        with suppress(*(() if place in asked.baselines else (InputError,))):
            parts[place or ""] = make(place)
    return (
        pd.concat(parts, names=["population"]).reset_index(level=0).reset_index(drop=True)
        if parts
        else pd.DataFrame()
    )


def result_tables(result: Regression, asked: Asked) -> dict[str, pd.DataFrame]:
    """The tables that are not empty. A population of "" stands for every one."""
    names, measure, baseline = result.populations, asked.marginal_measure(result), asked.baselines.get
    places = names if result._posterior.structure.modifiers else [None]
    checks = result.diagnostics()
    tables = {
        "parameters": result.to_frame().merge(checks, how="left"),
        "diagnostics": checks,
        "deviances": result.deviances(),
        "contrasts": _stacked(places, result.contrasts, asked).assign(measure=result.measure.name),
        "ranks": _stacked(places, lambda at: result.ranks(at, best=asked.best), asked).assign(
            best=asked.best
        ),
        "outcomes": _stacked(names, lambda at: result.outcomes(at, baseline(at)), asked),
        "marginal": _stacked(
            names, lambda at: result.contrasts(at, measure, baseline=baseline(at)), asked
        ).assign(measure=measure.name),
    }
    if result._splits:
        tables["consistency"] = result.consistency()
    if asked.beside is not None:
        tables["beside"] = _beside(result, asked.beside, tables["marginal"])
    return {name: table for name, table in tables.items() if not table.empty}


def _beside(result: Regression, pooled: Pooled, marginal: pd.DataFrame) -> pd.DataFrame:
    """Each treatment's marginal effect against the control in each population, by both methods."""
    if marginal.empty:
        raise InputError(
            "The regression has no marginal effect in any population to show beside the pooled ones."
        )
    control, labels = result.treatments[0], ["population", "treatment", "baseline"]
    places = {name: name for name in pooled.populations()["population"].unique()} or {"overall": None}
    theirs = pd.concat([pooled.contrasts(at).assign(population=name) for name, at in places.items()])
    both = pd.concat([marginal.assign(method="ml_nmr"), theirs.assign(method="pool")])
    both = both[both["baseline"] == control].sort_values(["population", "treatment"], kind="stable")
    return (
        both[[*labels, "method", *_INTERVAL]]
        .assign(measure=pooled.effects.measure.name)
        .reset_index(drop=True)
    )


def result_files(result: Regression, asked: Asked) -> dict[str, str]:
    """The text of each file, by its name."""
    from jaxmeta.report.regression.page import render_page  # Matplotlib is slow to import

    asked.check(result.outcome, result.treatments, result.populations, result.options["level"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxmetaWarning)
        tables = result_tables(result, asked)
    more = list(dict.fromkeys(str(one.message) for one in caught if one.category is JaxmetaWarning))
    for note in (note for note in more if note not in result._splits.get("notes", ())):
        warn(note)
    texts, pooled = {f"{name}.csv": csv_text(table) for name, table in tables.items()}, asked.beside
    about = {
        "commands": asked.commands,
        "options": {
            "read_trials": asked.reading,
            "ml_nmr": result.options,
            "standardize": pooled and pooled.effects.options,
            "pool": pooled and pooled.options,
            "report": {
                "best": asked.best,
                "measure": asked.marginal_measure(result).name,
                "baselines": {name: _described(given) for name, given in asked.baselines.items()},
            },
        },
        "seed": result.options["seed"],
        "inputs": result.inputs,
        "versions": versions(),
        "status": result.status,
        "priors": result.priors,
        "warnings": [
            *result.notes,
            *more,
            *(f"From the pooled result: {note}" for note in (pooled.notes if pooled else ())),
        ],
        "files": [*texts, PAGE, RECORD],
    }
    texts[PAGE] = render_page(result, plain(about), asked, tables)
    return texts | {RECORD: record_text(about, result, asked.best)}


def _described(baseline: Any) -> Any:
    if isinstance(baseline, Mapping):
        return {str(arm): _described(value) for arm, value in baseline.items()}
    return describe(baseline) if hasattr(baseline, "log_prob") else plain_option(baseline)
