"""Inputs past a limit, and damaged files. The benchmarks `refusals` and `damaged_files` time them."""

import pytest
from formulaic import Formula
from formulaic.parser.types import Term

import jaxmeta as jm
from benchmarks import damaged_files, refusals
from jaxmeta.cli import main
from jaxmeta.data import reading
from jaxmeta.design import formula


@pytest.mark.long
def test_each_refusal_gives_its_limit(tmp_path, capsys):
    for name, limit, flags in refusals.small_cases(tmp_path):
        with pytest.raises(SystemExit, match="2"):
            main(["analyze", "--outcome", "y", *flags, "--out", str(tmp_path / "out")])
        assert f"{limit:,}" in capsys.readouterr().err, name


def test_too_many_summaries_are_refused_before_any_is_read(monkeypatch):
    monkeypatch.delattr(reading, "read_variables")
    with pytest.raises(jm.InputError, match="10,001 studies, and the limit is 10,000"):
        jm.read_trials(refusals.patients(5), refusals.summaries(10_001), outcome="y", covariates="z0")


def test_the_command_counts_cells_before_it_reads_each_study(tmp_path, capsys, monkeypatch):
    monkeypatch.delattr(reading, "patient_studies")
    refusals.patients(120, each=4).to_csv(tmp_path / "ipd.csv", index=False)
    with pytest.raises(SystemExit, match="2"):
        main(
            ["analyze", "--outcome", "y", "--ipd", str(tmp_path / "ipd.csv"), "--out", str(tmp_path / "out")]
        )
    assert "14,400 cells, and the limit is 10,000" in capsys.readouterr().err


@pytest.mark.parametrize(
    "form", ["({sum})**5", "({sum})^999999999", "{product}", "({sum}):({sum}):({sum}):({sum})"]
)
def test_too_many_terms_are_refused_before_they_are_listed(form, monkeypatch):
    names, products, multiply = [f"z{i}" for i in range(20)], [], Term.__mul__
    monkeypatch.setattr(Term, "__mul__", lambda *pair: products.append(1) or multiply(*pair))
    with pytest.raises(jm.InputError, match="the limit is 200"):
        formula._parsed("weight_model", form.format(sum="+".join(names), product="*".join(names)))
    assert len(products) < 10_000


@pytest.mark.parametrize(
    "text", ["(a+b+c)**2", "(c+a:b+d)^3 - a:b", "(b+a)**5", "(a+b+c+d)**4", "(a+b)**1 + c/d"]
)
def test_powers_give_formulaics_own_terms_in_its_order(text):
    ours = Formula(text, _ordering="none", _parser=formula._bounded_parser())
    assert list(map(str, ours)) == list(map(str, Formula(text, _ordering="none")))


@pytest.mark.long
def test_damaged_files_are_read_or_refused():
    for row in damaged_files.run(quick=True, copies=40):
        assert (row["other_errors"], row["read"] > 0, row["refused"] > 0) == ("", True, True), row
