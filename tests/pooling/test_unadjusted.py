"""A plain meta-analysis or network, with no covariates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.cli import main
from tests.pooling.cases import INPUTS, NUMBERS, analysed, quietly, table


@pytest.mark.long
@pytest.mark.parametrize("network", [False, True])
def test_only_the_own_effects_are_pooled(network):
    result = analysed("no-covariates", covariates=(), network=network)
    cells = result.effects.to_frame().query("target == source")
    expected = quietly(cells[["target", "source", "estimate"]], np.diag(cells["se"] ** 2), method="reml")
    assert_allclose(table(result), table(expected), atol=1e-10)
    assert not result.split and not result.effects.adjusted and result.populations().empty
    assert "Nothing was adjusted for" in repr(result) and "case_mix_share" not in repr(result)
    assert result.leave_one_trial_out().query("parameter == 'tau2'")[NUMBERS].notna().all(axis=None)


@pytest.mark.long
def test_the_summary_and_the_report_claim_no_adjustment(tmp_path, capsys):
    files = [f"--{name}={INPUTS / 'no-covariates' / name}.csv" for name in ("ipd", "aggregate")]
    with pytest.raises(SystemExit):
        main(
            [
                "analyze",
                *files,
                "--outcome=y",
                "--covariates=",
                "--treated=A",
                "--method=reml",
                f"--out={tmp_path}",
            ]
        )
    for text in (capsys.readouterr().out, (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert "Nothing was adjusted for" in " ".join(text.split())
        for claim in (
            "due to case mix",
            "account for",
            "each population",
            "own population",
            "Standardized effects",
        ):
            assert claim not in text
    assert pd.read_csv(tmp_path / "populations.csv").empty
    assert not jm.load(tmp_path).adjusted
