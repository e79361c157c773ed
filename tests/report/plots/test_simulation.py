import io

import numpy as np
import pytest

import jaxmeta as jm
from jaxmeta.report.plots.simulation import plot_estimates, plot_performance
from tests.simulation.toys import run, sample_mean


@pytest.fixture(scope="module")
def study():
    rivals = {"$x^$": sample_mean, "broken": lambda y: sample_mean(y / 0)}
    with pytest.warns(jm.JaxmetaWarning):
        return run(
            analysis=rivals, scenarios={"mean": [0.0, 5.0]}, traced="mean", truth=lambda mean: {"mean": mean}
        )


def texts(figure):
    figure.savefig(io.BytesIO())
    return [text.get_text() for text in (*figure.texts, *(t for axes in figure.axes for t in axes.texts))]


def test_the_performance_plot_shows_the_summary_and_the_failures(study):
    figure = plot_performance(study)
    for axes, name in zip(figure.axes, ("bias", "se_ratio", "coverage"), strict=True):
        points = np.ma.filled(axes.collections[-1].get_offsets(), np.nan)
        np.testing.assert_allclose(points[:, 0], study.summary()[name])
    assert {"$x^$", "failed", "50"} < set(texts(figure))


def test_the_estimates_plot_has_a_box_for_each_row_that_has_estimates(study):
    figure = plot_estimates(study)
    boxes = [(bar.get_x(), bar.get_x() + bar.get_width()) for (bar,) in figure.axes[0].containers]
    estimates = study.replications().dropna().groupby("mean")["estimate"]
    np.testing.assert_allclose(boxes, estimates.quantile([0.25, 0.75]).unstack())
    assert texts(figure).count("50 failed") == 2
