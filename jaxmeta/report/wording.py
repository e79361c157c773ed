"""A result in plain words: the answer, and what it rests on."""

from collections.abc import Iterator

import pandas as pd

from jaxmeta.pooling.pooled import Pooled
from jaxmeta.report.digits import interval_texts, percent, share_text
from jaxmeta.report.results import (
    Result,
    Run,
    compared_quantity,
    effect_name,
    effects_of,
    is_weighted,
    moved_cells,
    overall_effects,
)
from jaxmeta.report.survival_curves import has_curves
from jaxmeta.transport.effects import Effects

_MOST_SPOKEN = 6


def title(effects: Effects, run: Run) -> str:
    if len(run.comparisons) == 1:
        return "{} against {} in {}: {}".format(*run.comparisons[0], effects.outcome)
    control, *others = effects.treatments
    what = (
        f"{others[0]} against {control}" if len(others) == 1 else f"A network of {len(others) + 1} treatments"
    )
    return f"{what}: {effects.outcome}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _effect_on_outcome(effects: Effects) -> str:
    """As in "risk ratio of response". A measure of times says by itself what it is of."""
    return effect_name(effects) + ("" if has_curves(effects) else f" of {effects.outcome}")


def answer(result: Result, run: Run) -> list[str]:
    """The findings. The comparisons that were asked for come first, and otherwise the overall effect."""
    effects = effects_of(result)
    if isinstance(result, Pooled) and result.status == "ok":
        findings = [*_overall(result), *_by_population(result), *_heterogeneity(result)]
    else:
        findings = list(_unpooled(result))
    cells = effects.to_frame()
    if failed := int((cells["status"] != "ok").sum()):
        findings.append(
            f"There is no estimate for {failed:,} of {counted(len(cells), 'standardized effect')}."
        )
    return [*_asked_for(result, run), *findings]


def _asked_for(result: Result, run: Run) -> Iterator[str]:
    effects, table = effects_of(result), run.tables.get("indirect")
    for treatment, baseline, population in run.comparisons:
        rows = pd.DataFrame()
        if table is not None:
            rows = table[
                (table[["treatment", "baseline", "population"]] == [treatment, baseline, population]).all(
                    axis=1
                )
            ]
        if rows.empty:
            yield f"{treatment} could not be compared with {baseline} in {population}: the warnings say why."
            continue
        interval = f"({percent(effects.level)} confidence interval "
        routes = [
            (text.replace("(", interval) if row.status == "ok" else f"not estimated ({text})")
            + f", from study {row.source}"
            + (
                " with no common arm (unanchored)"
                if pd.isna(row.anchor)
                else f" through the common arm {row.anchor}"
            )
            for row, text in zip(rows.itertuples(), interval_texts(effects.measure, rows), strict=True)
        ]
        more = (
            f"; and the tables have {len(routes) - _MOST_SPOKEN} more" if len(routes) > _MOST_SPOKEN else ""
        )
        yield (
            f"In the population of {population}, the {_effect_on_outcome(effects)} "
            f"for {treatment} against {baseline} is {'; '.join(routes[:_MOST_SPOKEN])}{more}."
        )
    if run.comparisons and isinstance(result, Pooled) and result.status == "ok":
        yield (
            "The pooled figures that follow answer another question, and may differ: they average over the "
            "whole network's trials and, where no population is named, over their populations."
        )


def _overall(pooled: Pooled) -> Iterator[str]:
    effects, (control, *others) = pooled.effects, pooled.treatments
    table = overall_effects(pooled)
    texts, cells = interval_texts(effects.measure, table), effects.to_frame()
    trials = counted(cells["source"][cells["status"] == "ok"].nunique(), "trial")
    kind = "credible" if pooled.options["method"] == "nuts" else "confidence"
    interval = f"{percent(pooled.options['level'])} {kind} interval"
    start = f"Across {trials}, the {_effect_on_outcome(effects)}"
    if len(others) > 1:
        each = "; ".join(f"{text} for {name}" for name, text in zip(table["treatment"], texts, strict=True))
        yield f"{start} against {control}, with its {interval}, is {each}."
        return
    yield f"{start} for {others[0]} against {control} is {texts[0].replace('(', f'({interval} ')}."
    row, none = table.iloc[0], int(effects.measure.ratio)
    if row["lower"] <= 0 <= row["upper"]:
        yield f"The interval includes {none}, so these trials do not show which way the treatments differ."
    elif effects.measure.name in ("rd", "md", "smd", "log_rr", "log_or", "log_rom"):
        way = "higher" if row["estimate"] > 0 else "lower"
        yield f"So on average {effects.outcome} is {way} with {others[0]}: the interval excludes {none}."
    elif effects.measure.name in ("log_hr", "rmst_diff", "survival_diff"):
        way = "higher" if row["estimate"] > 0 else "lower"
        when = "sooner" if (row["estimate"] > 0) == effects.measure.ratio else "later"
        yield (
            f"So on average the {compared_quantity(effects)} is {way} with {others[0]}, and the event comes "
            f"{when}: the interval excludes {none}."
        )
    else:  # a user's link may fall as the outcome rises
        yield f"The interval does not include {none}, which would mean no difference."


def _by_population(pooled: Pooled) -> Iterator[str]:
    effects, table = pooled.effects, pooled.populations()
    outside = table["population"].isin(effects.external)
    if "treatment" in table:
        if outside.any():
            names = ", ".join(table["population"][outside].unique())
            yield f"The tables also compare the treatments in each external population: {names}."
        return
    table = table.assign(text=interval_texts(effects.measure, table))
    if len(inside := table[~outside].sort_values("estimate")) > 1:
        low, high = inside.iloc[0], inside.iloc[-1]
        if low["text"].split()[0] == high["text"].split()[0]:
            yield f"In each trial's own population it is about the same, {low['text'].split()[0]}."
        else:
            yield (
                f"In the trials' own populations it runs from {low['text']} in that of study "
                f"{low['population']} to {high['text']} in that of study {high['population']}."
            )
    for row in table[outside].head(_MOST_SPOKEN).itertuples():
        yield f"In the external population {row.population} it is {row.text}."


def _heterogeneity(pooled: Pooled) -> Iterator[str]:
    share = pooled.to_frame().set_index("parameter").loc["case_mix_share"]
    if not pooled.split:
        adjusted = pooled.effects.adjusted
        start = "No two trials are pooled in one population" if adjusted else "Nothing was adjusted for"
        yield f"{start}, so this is an ordinary {'network ' * (len(pooled.treatments) > 2)}meta-analysis."
    elif pd.isna(share["estimate"]):
        yield "The variation in the effect between trials is estimated as zero."
    else:
        vague = share["upper"] - share["lower"] > 0.7
        yield (
            f"Differences between the trials' patients (case mix) account for {share_text(share)} of the "
            f"variation in the effect{', a share that these trials leave very uncertain' if vague else ''}."
        )


def _unpooled(result: Result) -> Iterator[str]:
    effects = effects_of(result)
    if isinstance(result, Pooled):
        yield f"There is no pooled estimate: the fit ended with the status {result.status}."
    else:
        yield "These effects are not pooled. Each is one trial's result in one population."
    cells = effects.to_frame().query("status == 'ok'")
    if len(cells) > _MOST_SPOKEN:
        return
    if not effects.network:
        cells = cells.assign(baseline=effects.treatments[0], treatment=effects.treatments[1])
    for cell, text in zip(cells.itertuples(), interval_texts(effects.measure, cells), strict=True):
        yield (
            f"In the population of {cell.target}, study {cell.source} gives {cell.treatment} against "
            f"{cell.baseline} the {effect_name(effects)} "
            f"{text.replace('(', f'({percent(effects.level)} interval ')}."
        )


def assumptions(result: Result) -> Iterator[str]:
    """What must hold for the numbers to mean what they say, for the options that were used."""
    effects = effects_of(result)
    yield "Each trial was randomized, and the trials are independent samples with no patient in common."
    if not moved_cells(effects).empty:
        yield from _transport_assumptions(effects)
    if has_curves(effects):
        yield from _survival_assumptions(effects)
    if effects.external and effects.adjusted:
        yield (
            f"The external populations ({', '.join(effects.external)}) take no part in estimating the "
            "overall effect or the heterogeneity. Their summaries assume that the trials' versions of the "
            "treatment could be given there."
        )
    if len(effects.treatments) > 2:
        tested = isinstance(result, Pooled) and result.consistency()["p"].notna().any()
        yield (
            "The network is consistent: within one population, direct and indirect comparisons of two "
            "treatments estimate the same effect, and all comparisons share one heterogeneity. "
            + ("The first is tested where a pair has both." if tested else "This is not tested here.")
        )
    if isinstance(result, Pooled):
        yield (
            "The trials are like a random sample of trials, whose effects vary normally on the scale of the "
            "analysis. With few trials that variation, and so each interval, is poorly determined."
        )
        if result.split:
            yield "A population's part in an effect and a trial's part add up, with no interaction."
        if result.split and result.options["residual"] == "exchangeable":
            yield "For pooling, the covariance of the standardized effects is averaged over the targets."


def _survival_assumptions(effects: Effects) -> Iterator[str]:
    yield "Every study defines the event alike, and counts time from the same start and in the same unit."
    yield "Within an arm, censoring says nothing of a patient's risk, not even through the covariates."
    published = effects.studies().query("data == 'summaries'")["study"]
    if effects.medians()["source"].isin(published).any():
        yield (
            "The times of published trials are taken as their patients' own. If they were rebuilt from a "
            "figure, the intervals leave out the error of that."
        )
    if effects.measure.name == "log_hr":
        yield (
            "The hazard ratio is marginal: it compares whole arms, and may differ from one that a paper "
            "adjusts or stratifies. Unless the hazards are proportional it also depends on follow-up."
        )


def _transport_assumptions(effects: Effects) -> Iterator[str]:
    options = effects.options
    terms = ", ".join(term for term in effects.balance()["term"].unique() if term != "(mean weight)")
    yield (
        "Every characteristic that modifies the effect, and differs between the populations, is adjusted for"
        f"{f' ({terms})' if terms else ''} and is measured alike in each study. The data cannot confirm this."
    )
    yield "Every kind of patient in a target population could have been in each source trial."
    if not is_weighted(effects):
        yield "The outcome model is right, also where the target's patients lie beyond the source's."
    elif options.get("estimator") == "augmented":
        yield "At least one of the weight model and the outcome model is right."
    elif options:
        yield "The weight model describes how each target's patients differ from each source's."
    if options.get("truncate") not in (None, 1):
        yield (
            f"Weights are capped at their {options['truncate']:g} quantile. That trades some bias for "
            "precision, and leaves the imbalance that the balance plot shows."
        )
    if not effects.omitted().empty:
        yield (
            "Some terms were left out of some cells, because a study does not report them. Those cells "
            "assume that each such term either does not modify the effect, or is distributed alike in the "
            "source and the target, given the terms that were matched."
        )
    if options.get("target_covariance") == "fixed":
        yield "Published covariate summaries are treated as exact, which makes intervals too narrow."
    elif options.get("imputations"):
        yield "Published populations are simulated from their summaries and the sources' correlations."
    elif (effects.studies()["data"] == "summaries").any():
        yield (
            "The covariance of a published population's covariates is estimated from the patient rows. A "
            "published trial's own effect is taken to be independent of its covariate summaries."
        )
