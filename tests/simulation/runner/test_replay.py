"""Checkpoints whose program has changed: by an edit, or by an upgrade."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import pandas as pd
import pytest

import jaxmeta as jm
from tests.simulation.runner.released.write import COMMANDS
from tests.simulation.runner.test_checkpoint import execute
from tests.simulation.test_studies import command
from tests.simulation.toys import run, sample_mean


def halved(path, upgraded=False, **study):
    run(checkpoint=path, replications=400, chunk_size=100, **study)
    execute(path, "DELETE FROM chunks WHERE start IN (100, 300)")
    if upgraded:
        execute(path, """UPDATE settings SET value = '{"jaxmeta": "0.0.9"}' WHERE name = 'versions'""")
    return {"checkpoint": path, "replications": 400}


def test_a_change_of_rounding_goes_on_from_the_stored_results(tmp_path):
    study = halved(tmp_path / "file")
    resumed = run(analysis=lambda y: sample_mean(y + 1e-9), **study)
    gaps = resumed.replications()["estimate"] - run(replications=400).replications()["estimate"]
    assert list((gaps * 1e9).round()) == ([0] * 100 + [1] * 100) * 2
    assert (resumed.resumed, resumed.notes) == (200, ())


def test_the_file_belongs_to_the_program_that_filled_it(tmp_path):
    study = halved(tmp_path / "file")
    execute(study["checkpoint"], "DELETE FROM chunks")
    assert run(analysis=lambda y: sample_mean(-y), **study).resumed == 0
    with pytest.raises(jm.InputError, match="other code"):
        run(**study)


@pytest.mark.filterwarnings("ignore:Replications failed")
def test_a_change_to_one_rare_replication_is_seen(tmp_path):
    stored = run(replications=100).replications()["estimate"]
    assert stored.abs().idxmax() > 32
    cap = stored.abs().max() - 1e-3

    def capped(y):
        return {"mean": jnp.clip(y.mean(), -cap, cap)}

    def failing(y):
        return {"mean": jnp.where(jnp.abs(y.mean()) > cap, jnp.nan, y.mean())}

    for name, before in {"extreme": lambda y: {"mean": y.mean()}, "failed": failing}.items():
        run(analysis=before, checkpoint=tmp_path / name, replications=100)
        with pytest.raises(jm.InputError, match=f"replication {stored.abs().idxmax()} was"):
            run(analysis=capped, checkpoint=tmp_path / name, replications=100)


def sampler(tipped=-jnp.inf, shift=0.0, exact=0.0):
    """Like NUTS after a change of rounding: where y[2] is below `tipped`, the chain is another."""

    def analysis(y, key):
        other = y[2] < tipped
        noise = 0.01 * jax.random.normal(jax.random.fold_in(key, other.astype(int)))
        return {"mean": y.mean() + noise + other * shift, "first": y[0] + other * exact}

    return analysis


def test_after_an_upgrade_a_few_other_chains_go_on_with_a_warning_that_stays(tmp_path):
    study = halved(tmp_path / "file", upgraded=True, analysis=sampler())
    for resumed in (200, 400):
        with pytest.warns(jm.JaxmetaWarning, match="within the noise"):
            assert run(analysis=sampler(-1.3), **study).resumed == resumed


@pytest.mark.long
@pytest.mark.parametrize(
    ("upgraded", "change"),
    [
        (False, {}),
        (True, {"analysis": sampler(jnp.inf)}),
        (True, {"analysis": sampler(-1.3, shift=1.0)}),
        (True, {"analysis": sampler(-1.3, exact=1e-4)}),
        (True, {"generate": lambda key: jax.random.normal(key, (21,))}),
        (True, {"truth": lambda data: {"mean": data[1] + 1e-4, "first": 0}}),
    ],
)
def test_noise_excuses_no_other_change(tmp_path, upgraded, change):
    before = {"analysis": sampler(), "truth": lambda data: {"mean": data[1], "first": 0}}
    study = halved(tmp_path / "file", upgraded, **before)
    with pytest.raises(jm.InputError, match="other code"):
        run(**study | before | {"analysis": sampler(-1.3)} | change)


@pytest.mark.long
@pytest.mark.parametrize("name", COMMANDS)
def test_a_half_finished_checkpoint_of_the_release_opens_and_resumes(name, tmp_path, capsys):
    path = shutil.copy(Path(__file__).with_name("released") / f"{name}.checkpoint", tmp_path)
    held = jm.load(path)
    assert set(held["replication"]) == set(range(32))
    flags = f"{COMMANDS[name]} --seed 1 --checkpoint {path}"
    if name == "pipeline":  # which follows the default variance, where the paper's studies name theirs
        command(flags, code=2)
        assert "resumes with --variance sandwich" in " ".join(capsys.readouterr().err.split())
        pd.testing.assert_frame_equal(jm.load(path), held)
        flags += " --variance sandwich"
    summary = command(flags, tmp_path)
    assert (summary["replications"] == 64).all()
    whole = jm.load(path)
    assert len(whole) == 2 * len(held)
    kept = whole.query("replication < 32").reset_index(drop=True)
    pd.testing.assert_frame_equal(
        *(table.loc[:, "estimate":"upper"] for table in (kept, held)), check_exact=True
    )
