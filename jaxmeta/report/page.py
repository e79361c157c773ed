"""`report.html`: one file that needs nothing else, and holds no patient's row."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any
from weakref import WeakKeyDictionary

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib import style
from matplotlib.figure import Figure

from jaxmeta.data.demo import SYNTHETIC
from jaxmeta.pooling.pooled import Pooled
from jaxmeta.report import wording
from jaxmeta.report.plots.effects import effect_pages, plot_heterogeneity, plot_populations
from jaxmeta.report.plots.network import plot_network
from jaxmeta.report.plots.survival import MOST_PANELS, survival_pages
from jaxmeta.report.plots.weights import plot_balance, plot_ess, plot_weights
from jaxmeta.report.results import NothingToPlot, Result, Run, effects_of
from jaxmeta.report.sections import SECTIONS
from jaxmeta.transport.effects import Effects

# The browser sets the plots' text, so it finds a font for any script.
_STYLE: list[Any] = ["default", {"svg.fonttype": "none", "svg.hashsalt": "jaxmeta"}]
_PLOTS: dict[str, tuple[Callable[[Any], Figure | list[Figure]], str]] = {
    "The effect in each population": (
        plot_populations,
        "Each line is the effect in one population, pooled over the trials. The pale band is where the "
        "effect of one more trial would probably lie.",
    ),
    "The network": (plot_network, "Lines join treatments that were compared, and give the number of trials."),
    "Each trial in each population": (
        effect_pages,
        "Each source trial, standardized to the target population named in bold. Differences within one "
        "population are not due to the matched characteristics. Arrows mark intervals that leave the axis.",
    ),
    "Survival before and after weighting": (
        survival_pages,
        "Kaplan-Meier curves: dashed as observed, and solid in the target's population, where the numbers at "
        "risk are sums of weights. Bands are pointwise, and take the weights as known. NR is not reached. "
        f"Up to {MOST_PANELS} cells are shown, and plot_survival draws any other.",
    ),
    "Why the trials differ": (
        plot_heterogeneity,
        "How much the effect varies because the patients differ (case mix), and for other reasons.",
    ),
    "Balance": (
        plot_balance,
        "Open dots show how far each source is from its target. Filled dots, where weights are used, show "
        "the gap that they leave, which should lie within the band.",
    ),
    "Effective sample size": (
        plot_ess,
        "How many unweighted patients each weighted source is worth. A pale cell means poor overlap.",
    ),
    "Weights": (plot_weights, "A few large weights mean that a few patients decide the estimate."),
}
# The titles and captions where nothing was adjusted for.
_UNADJUSTED: dict[Callable[..., Any], tuple[str, str]] = {
    plot_populations: ("The pooled effect", "The pale band is where one more trial would probably lie."),
    effect_pages: ("Each trial", "Each trial's own effect. Arrows mark intervals that leave the axis."),
    survival_pages: (
        "Survival",
        f"The Kaplan-Meier curves of up to {MOST_PANELS} trials, with pointwise bands. NR is not reached.",
    ),
    plot_heterogeneity: ("How much the trials differ", "The spread of the effect between trials."),
}
_drawn: WeakKeyDictionary[Effects, dict[Callable[..., Any], list[str]]] = WeakKeyDictionary()


def render_page(result: Result, about: Mapping[str, Any], run: Run) -> str:
    """The page of a result. `about` is the head of its `run.json`."""
    effects = effects_of(result)
    pooled = result if isinstance(result, Pooled) else None
    return filled_page(
        lambda: _plots(result),
        title=wording.title(effects, run),
        notice=SYNTHETIC if SYNTHETIC in effects.notes else "",
        answer=wording.answer(result, run),
        leads=max(len(run.comparisons), 1),
        warnings=[note for note in about["warnings"] if note != SYNTHETIC],
        tables=[table for section in SECTIONS for table in section(result, run)],
        assumptions=list(wording.assumptions(result)),
        priors=pooled.priors if pooled else "Nothing was pooled, so there are no priors.",
        fit=_fit(pooled) if pooled else "",
        about=about,
    )


def filled_page(draw: Callable[[], Iterable[tuple[str, str, list[str]]]], **parts: Any) -> str:
    """The template with these parts. `draw` gives each plot's title, caption and pictures."""
    environment = Environment(
        loader=PackageLoader("jaxmeta.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    with style.context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        plots = list(draw())
    return environment.get_template("page.html").render(plots=plots, **parts)


def _plots(result: Result) -> Iterator[tuple[str, str, list[str]]]:
    effects = effects_of(result)
    ready = _drawn.pop(effects, {})
    for title, (plot, caption) in _PLOTS.items():
        pooled_only = plot in (plot_populations, plot_heterogeneity)
        if (pooled_only and result is effects) or (plot is plot_network and not effects.network):
            continue
        try:
            pictures = ready.get(plot) or _pictures(plot(result if pooled_only else effects))
        except NothingToPlot:
            continue
        if not effects.adjusted:
            title, caption = _UNADJUSTED.get(plot, (title, caption))
        yield title, caption, pictures


def draw_ahead(effects: Effects) -> None:
    """Draw what the next page of these effects will show of them, pooled or not."""
    plots = {title: plot for title, (plot, _) in _PLOTS.items()}
    with style.context(_STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _drawn[effects] = {plots[title]: pictures for title, _, pictures in _plots(effects) if title in plots}


def _pictures(figures: Figure | list[Figure]) -> list[str]:
    return [_encoded(one) for one in (figures if isinstance(figures, list) else [figures])]


def _encoded(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(
        picture, format="svg", dpi=200, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
    )
    return base64.b64encode(picture.getvalue()).decode()


def _fit(pooled: Pooled) -> str:
    checks, options = pooled.diagnostics(), pooled.options
    if options["method"] == "reml":
        return (
            f"The status of the fit is {pooled.status}. Effects have t intervals on {checks['df'].iloc[0]} "
            "degrees of freedom, and variances have profile-likelihood intervals."
        )
    return (
        f"Estimates are posterior medians with equal-tailed intervals, from {options['chains']} NUTS chains "
        f"of {options['draws']:,} draws. The largest R-hat is {checks['r_hat'].max():.3f}, the fewest "
        f"effective draws are {checks['ess'].min():,.0f}, and there were "
        f"{checks['divergences'].max():,} divergences."
    )
