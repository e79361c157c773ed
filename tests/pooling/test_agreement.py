"""Direct against indirect evidence, and standardized effects against the trials' own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmeta as jm
from tests.pooling.cases import analysed, pooled, quietly, splits, stored

pytestmark = pytest.mark.long
FIGURES = ["direct", "indirect", "difference", "se", "p"]


def trials(pairs, estimate, variance):
    """Two-arm trials, from pairs such as "BA" for B against A."""
    names = [f"trial {i}" for i in range(len(pairs))]
    cells = pd.DataFrame([tuple(pair) for pair in pairs], columns=["treatment", "baseline"])
    return cells.assign(target=names, source=names, estimate=estimate), np.diag(variance)


def conflicts(result):
    return [note for note in result.notes if "indirect evidence disagree" in note]


def test_a_loop_that_disagrees_is_named():
    result = analysed("loop-disagrees", network=True)
    se = np.sqrt(0.04 / 2 + 2 * 0.04 / 3)
    assert_allclose(splits(result).loc["B", "A"], [-1.05, 1, -2.05, se, 2 * stats.t.sf(2.05 / se, 5)])
    assert "B against A is -1.05 directly and 1 indirectly" in conflicts(result)[0]
    assert list(result.consistency()) == ["treatment", "baseline", *FIGURES]


def test_the_report_shows_the_conflict_and_nuts_finds_it_too(tmp_path):
    result = analysed("loop-disagrees", network=True, method="nuts")
    assert_allclose(splits(result), splits(analysed("loop-disagrees", network=True)), atol=1e-4)
    jm.save(result, tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("Direct and indirect evidence</h3>", "−2.05 (0.216)", "disagree"))
    assert "not tested" not in page
    assert_allclose(pd.read_csv(tmp_path / "consistency.csv")[FIGURES], splits(result))


def test_a_loop_that_closes_equals_the_hand_calculation():
    estimate = np.array([1.0, 1.1, 0.9, 2.0, 2.1, 1.9, 1.2, 1.1])
    variance = np.array([0.02, 0.05, 0.04, 0.03, 0.08, 0.04, 0.06, 0.03])
    result = quietly(
        *trials(["AC"] * 3 + ["BC"] * 3 + ["BA"] * 2, estimate, variance), control="C", method="reml"
    )
    weights = np.split(1 / variance, [3, 6])
    ac, bc, ba = (np.average(y, weights=w) for y, w in zip(np.split(estimate, [3, 6]), weights, strict=True))
    found = splits(result)
    assert_allclose(found[["direct", "indirect"]], [[ac, bc - ba], [bc, ac + ba], [ba, bc - ac]])
    assert_allclose(found["se"], sum(1 / w.sum() for w in weights) ** 0.5)
    assert not conflicts(result)


def test_a_three_arm_trial_gives_the_back_calculated_figures():
    """Without heterogeneity, the network's estimate is the weighted mean of the direct and the indirect."""
    pairs = ["AC", "BC", "AC", "AC", "BC", "BC", "BA", "BA"]
    cells, cov = trials(pairs, [1, 2.1, 1.05, 0.95, 2, 1.95, 1.1, 1.05], [0.05, 0.09, *[0.04] * 6])
    cells.loc[1, ["target", "source"]], cov[0, 1], cov[1, 0] = "trial 0", 0.02, 0.02
    result = quietly(cells, cov, control="C", method="reml")
    weights = 1 / np.array([0.05 + 0.09 - 2 * 0.02, 0.04, 0.04])
    direct, network = np.average([1.1, 1.1, 1.05], weights=weights), result.contrasts(details=True).iloc[2]
    rest = network["se"] ** -2 - weights.sum()
    indirect = (network["estimate"] / network["se"] ** 2 - direct * weights.sum()) / rest
    expected = [direct, indirect, direct - indirect, (1 / rest + 1 / weights.sum()) ** 0.5]
    assert_allclose(splits(result).loc["B", "A"][:4], expected)


def test_pairs_without_both_kinds_of_evidence_have_no_row():
    assert analysed("lone-trials", network=True).consistency().empty
    assert pooled(0, method="reml").consistency().empty


@pytest.mark.parametrize(("direct", "warned"), [(1.1, False), (-1.0, True)])
def test_a_loop_of_single_trials_cannot_tell_a_conflict_from_heterogeneity(direct, warned):
    result = quietly(*trials(["AC", "BC", "BA"], [1, 2, direct], [0.04] * 3), control="C", method="reml")
    se = max(0.12**0.5, abs(direct - 1))
    assert_allclose(splits(result).loc["B", "A"][:4], [direct, 1, direct - 1, se])
    assert any("cannot be told from heterogeneity" in note for note in result.notes) == warned


@pytest.mark.parametrize("method", ["reml", "nuts"])
def test_heterogeneity_that_rests_on_far_cells_is_named(method):
    result = analysed("poor-overlap", method=method)
    (note,) = (note for note in result.notes if "rests on cells far from their sources" in note)
    own = result.effects.to_frame().query("target == source")
    q = np.sum(((own["estimate"] - np.average(own["estimate"], weights=own["se"] ** -2)) / own["se"]) ** 2)
    assert all(text in note for text in ("Alder in Elm", f"Q = {q:.3g} on 3 degrees", "around 1.288"))


@pytest.mark.parametrize("shared", [True, False])
def test_the_interval_of_omega2_is_doubted_where_one_error_reaches_all_populations(shared):
    cells, _ = stored(0)
    source, place = cells["source"].to_numpy(), np.linspace(-1, 1, 8)[cells["target"].astype(int) - 1]
    slopes = np.outer(place, place) if shared else np.diag(place**2)
    cov = (source[:, None] == source) * (0.01 + 0.03 * slopes) + 1e-4 * np.eye(len(cells))
    notes = quietly(cells.assign(estimate=0.4 * place), cov, method="reml").notes
    assert any("interval of ω²" in note for note in notes) == shared


def test_far_cells_are_blamed_only_if_the_heterogeneity_needs_them():
    cells, _ = stored(0)
    moved = (cells["target"] != cells["source"]).to_numpy()
    wide = moved * np.resize([0.9, -0.9, 0.5], 8)[cells["target"].astype(int) - 1]

    def blamed(estimate, far):
        frame = cells.assign(estimate=estimate, ess=np.where(far, 20, 100))
        return any(
            "far from" in note for note in quietly(frame, 0.01 * np.eye(len(cells)), method="reml").notes
        )

    far = moved & (cells["target"] >= "6")
    assert blamed(far * wide, far)
    assert not blamed(wide, far)  # the near cells show it too
    assert not blamed(
        far * wide + ~moved * 0.4 * np.resize([1, -1], len(cells)), far
    )  # so do the own effects
    assert not blamed(0 * wide, far)
