"""Sample the model for some evidence, and turn what the sampler finds into tables and messages."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxmeta.data.text import listed
from jaxmeta.engine.hardware import cores, one_thread
from jaxmeta.engine.numerics.dtypes import as_key, precise
from jaxmeta.engine.tracing.compiling import compiled
from jaxmeta.options import is_key
from jaxmeta.pooling.fitting import QUICK_TO_COMPILE
from jaxmeta.pooling.summaries import mixing
from jaxmeta.regression.kernel import sampling
from jaxmeta.regression.kernel.families import Family
from jaxmeta.regression.kernel.laplace import Whitening, laplace
from jaxmeta.regression.kernel.model import Data, Flat
from jaxmeta.regression.kernel.plain_priors import packed
from jaxmeta.regression.kernel.sampling import Assessed, Noise, Tuning
from jaxmeta.regression.options import Options
from jaxmeta.regression.setup import priors as prior_rules
from jaxmeta.regression.setup.evidence import Evidence
from jaxmeta.regression.setup.integration import FEWEST_POINTS, LARGE_ERROR, MOST_POINTS
from jaxmeta.regression.setup.structure import Structure

_GOOD_R_HAT, _ENOUGH_DRAWS = 1.01, 400
_WORST_R_HAT, _FEWEST_DRAWS, _MOST_DIVERGING = 1.05, 100, 0.05
_ACCEPTANCE, _CAREFUL_ACCEPTANCE = 0.8, 0.98
_DRAWS, _CHEAP_DRAWS, _FEW_DATA, _CHECKED_DRAWS = 1000, 4000, 500, 100
_LIGHT_WORK, _LONG_WORK = 1_000_000, 40_000_000
QUICK_TO_RUN = {"xla_backend_optimization_level": 2}
_PRIOR_DECIDES = 0.4  # the posterior SD, as a share of the prior's


def _rough_draws(family: Family, data: Data, priors: Any, whitening: Whitening, normals: Any) -> Any:
    return jax.lax.map(partial(sampling.parameters, Flat.of(family, data, priors), whitening), normals)


_laplace = compiled(laplace, static_argnums=0)
_rough = compiled(_rough_draws, static_argnums=0)
_chain = compiled(sampling.chain, static_argnums=0, compiler_options=QUICK_TO_COMPILE)
_long_chain = compiled(sampling.chain, static_argnums=0, compiler_options=QUICK_TO_RUN)
_assess = compiled(sampling.assess, static_argnums=0, compiler_options=QUICK_TO_COMPILE)


class Fit(NamedTuple):
    """`sites` have the axes (chain, draw, parameter). `points` is 0 where nothing is integrated."""

    status: str
    sites: dict[str, np.ndarray]
    diverging: np.ndarray
    deviances: pd.DataFrame
    diagnostics: pd.DataFrame
    points: int
    integration_error: float
    priors: str
    notes: tuple[str, ...]

    def draws(self) -> dict[str, np.ndarray]:
        """The sites of all chains together, or NaN in their place if the fit failed."""
        blank = 1.0 if self.status == "ok" else np.nan
        return {site: draws.reshape(self.diverging.size, -1) * blank for site, draws in self.sites.items()}


def fit_evidence(evidence: Evidence, points: int | None) -> Fit:
    """Fit with so many points, or with as many as are needed. The warnings are returned, and not raised."""
    with one_thread(), jax.enable_x64(True):
        family, count, error = evidence.family, points or FEWEST_POINTS, 0.0
        data, stated = evidence.arguments(count)
        priors = {site: packed(prior) for site, prior in stated.items()}
        size = sum(Flat.of(family, data, priors).sizes.values())
        whitening = precise(_laplace)(family, data, priors, light=size * _work(data) < _LIGHT_WORK)
        if evidence.integrates and points is None:
            normals = np.random.default_rng(0).standard_normal((_CHECKED_DRAWS, size))
            rough = precise(_rough)(family, data, priors, whitening, normals, light=True)
            count = _enough_points(evidence, rough, count, MOST_POINTS)[0]
        while True:
            data = evidence.arguments(count)[0]
            found, diverging, table = _sample(evidence, data, priors, whitening, size)
            ok = _converged(table, diverging)
            if not (evidence.integrates and ok):
                break
            step = max(1, diverging.size // _CHECKED_DRAWS)
            thinned = {site: values[::step] for site, values in found.sites.items()}
            error = _enough_points(evidence, thinned, count, count)[1]
            if points or not error > LARGE_ERROR or count >= MOST_POINTS:
                break
            count = _enough_points(evidence, thinned, 2 * count, MOST_POINTS)[0]

        deviances = _deviances(evidence.structure, data, found)
        notes = list(_sampler_notes(table, ok))
        if ok:
            notes += _prior_notes(evidence.structure, stated, found.sites)
            notes += _fit_notes(evidence, data, found, deviances)
        else:
            deviances[["residual_deviance", "pD"]], error = np.nan, np.nan
        if error > LARGE_ERROR:
            remedy = (
                "Give more, or leave points out." if points else "Try other margins, or give more points."
            )
            notes.append(
                f"With {count:,} points, the integration error of a published arm's mean outcome is "
                f"{error:.2f} of its posterior SD. {remedy}"
            )
        sites = {
            site: values.reshape(*diverging.shape, -1) for site, values in found.sites.items() if site != "z"
        }
        return Fit(
            "ok" if ok else "not_converged",
            sites,
            diverging,
            deviances,
            table,
            count if evidence.integrates else 0,
            error,
            prior_rules.sentence(evidence.structure, stated),
            tuple(notes),
        )


def _enough_points(evidence: Evidence, sites: dict[str, Any], count: int, most: int) -> tuple[int, float]:
    draws, centre = evidence.structure.by_arm(sites, np), evidence.summaries.centre
    with np.errstate(all="ignore"):
        return evidence.integration.enough_points(
            evidence.family.link, evidence.published, centre, draws, count, most
        )


def _sample(
    evidence: Evidence, data: Data, priors: Any, whitening: Whitening, size: int
) -> tuple[Assessed, np.ndarray, pd.DataFrame]:
    """Run the chains. If they fare badly, run them again with shorter steps, on the scales they found."""
    family, options = evidence.family, evidence.options
    model, random = (family, data, priors, whitening), np.random.default_rng(whole_seed(options.seed))
    draws = options.draws or (_CHEAP_DRAWS if _work(data) < _FEW_DATA else _DRAWS)
    tuning = Tuning(options.warmup + draws, options.warmup, _ACCEPTANCE, np.ones(size))
    for _ in range(2):
        points, gradients, diverging = _chains(options, model, tuning, random)
        points, weights = points.reshape(-1, size), np.full(diverging.size, 1 / diverging.size)
        if not diverging.any() and np.isfinite(gradients).all():  # a wall would break the rule of parts
            weights = sampling.stein_weights(points, gradients.reshape(-1, size))
        found = precise(_assess)(*model, points, weights)
        rows = [
            (name, *mixing(values.reshape(diverging.shape)), int(diverging.sum()))
            for site, names in evidence.structure.names.items()
            if site in found.sites
            for name, values in zip(names, found.sites[site].T, strict=True)
        ]
        table = pd.DataFrame(rows, columns=["parameter", "r_hat", "ess", "divergences"])
        if not any(_sampler_notes(table, _converged(table, diverging))):
            break
        variances = np.clip(np.nan_to_num(points.var(0), nan=1), 1e-4, 1e4)
        tuning = tuning._replace(acceptance=_CAREFUL_ACCEPTANCE, variances=variances)
    return found, diverging, table


def _work(data: Data) -> int:
    """The rows and points behind one value of the likelihood."""
    return sum(len(part.x) * part.x.shape[2] for part in (data.rows, data.arms) if part is not None)


def _chains(
    options: Options, model: tuple[Any, ...], tuning: Tuning, random: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """A chain is one long call, so threads run several at once."""
    steps, size = tuning.steps, len(tuning.variances)
    noises = [
        Noise(
            random.normal(size=size),
            random.normal(size=(steps, size)),
            random.integers(2**32, size=(steps, 2), dtype=np.uint32),
        )
        for _ in range(options.chains)
    ]
    kernel = _long_chain if options.chains * steps * _work(model[1]) > _LONG_WORK else _chain
    run = partial(precise(kernel), *model)
    with ThreadPoolExecutor(min(options.chains, cores())) as threads:
        # NumPyro's handlers are global, so one thread traces, on no steps, before the others start.
        threads.submit(run, tuning._replace(steps=0), noises[0]).result()
        found = zip(*threads.map(partial(run, tuning), noises), strict=True)
    return tuple(np.array(part)[:, options.warmup :] for part in found)


def whole_seed(seed: Any) -> int:
    """A whole number for a seed that may be a JAX key."""
    return int(jax.random.bits(as_key(seed), dtype=np.uint32)) if is_key(seed) else int(seed)


def _converged(table: pd.DataFrame, diverging: np.ndarray) -> bool:
    mixed = (table["r_hat"] <= _WORST_R_HAT) & (table["ess"] >= _FEWEST_DRAWS)
    return bool(mixed.all() and diverging.mean() <= _MOST_DIVERGING)


def _sampler_notes(table: pd.DataFrame, ok: bool) -> Iterator[str]:
    divergences = table["divergences"].iloc[0]
    worst = table["parameter"][table["ess"].fillna(0).idxmin()]
    how = (
        f"R-hat up to {table['r_hat'].max():.3f}, and as few as {table['ess'].min():.0f} effective draws, "
        f"for {worst}"
    )
    if not ok:
        yield (
            f"The chains did not converge ({how}; {divergences} divergences), so there are no estimates. "
            "Raise warmup and draws, give narrower priors, or use fewer modifiers."
        )
        return
    if divergences:
        yield (
            f"NUTS diverged {divergences} times, so intervals may be off. Raise warmup, or give narrower "
            "priors."
        )
    if table["r_hat"].max() > _GOOD_R_HAT or table["ess"].min() < _ENOUGH_DRAWS:
        yield f"The chains are too short ({how}). Raise draws."


def _deviances(structure: Structure, data: Data, found: Assessed) -> pd.DataFrame:
    """The fit of each arm, and of each trial's reported effects together."""
    arms, counts = [], []
    if data.rows is not None:
        arms, counts = list(data.rows.arm), list(data.rows.count.sum(1))
    if data.arms is not None:
        arms += list(data.arms.arm)
    if data.contrasts is not None:
        arms += list(data.contrasts.arm[np.argmax(data.contrasts.weights != 0, axis=1)])
    labels = [structure.arms[i] for i in arms]
    table = pd.DataFrame(
        {
            "study": [arm.study for arm in labels],
            "arm": ["" if arm.kind == "contrast" else structure.treatments[arm.treatment] for arm in labels],
            "data": [{"rows": "rows", "arm": "summary", "contrast": "effects"}[arm.kind] for arm in labels],
            "observations": np.pad(counts, (0, len(arms) - len(counts)), constant_values=1).astype(int),
            "residual_deviance": found.mean,
            "pD": found.mean - found.at_mean,
        }
    )
    return table.groupby(["study", "arm", "data"], sort=False).sum().reset_index()


def _prior_notes(structure: Structure, priors: Any, sites: dict[str, np.ndarray]) -> Iterator[str]:
    decided, opposed = [], []
    for site, mean, variance in prior_rules.moments(priors):
        names, sd = np.array(structure.names[site]), np.sqrt(np.asarray(variance))
        opposed += list(names[np.abs(sites[site].mean(0) - np.asarray(mean)) > 3 * sd])
        if site in ("d", "beta", "tau"):
            decided += list(names[sites[site].std(0) > _PRIOR_DECIDES * sd])
    if decided:
        yield (
            f"The data say little of {listed(map(str, decided), 6)}, so the prior decides much of that, and "
            "of the results that rest on it. The cause may be an arm with no events, or too few trials. Try "
            "other priors."
        )
    if opposed:
        yield (
            f"The estimate of {listed(map(str, opposed), 6)} is more than three of its prior's SDs from the "
            "prior's mean, so the prior pulls on it. Priors are in the data's own units."
        )


def _fit_notes(evidence: Evidence, data: Data, found: Assessed, deviances: pd.DataFrame) -> Iterator[str]:
    published = deviances[deviances["data"] != "rows"]
    total, count = published["residual_deviance"].sum(), published["observations"].sum()
    if count and chdtrc(count, total) < 0.001:
        worst = published["study"][published["residual_deviance"].idxmax()]
        remedy = "" if evidence.structure.random else " Try effects='random'."
        yield (
            f"The model fits the published results poorly, that of {worst!r} worst: their residual deviance "
            f"is {total:.1f}, where about {count} is expected. So the intervals are too narrow.{remedy}"
        )
    if evidence.scale.kind == "count" and (rows := data.rows) is not None:
        expected, patients = rows.observed.size * found.fitted.rows, rows.count.sum()
        pearson = (rows.count * (rows.observed.value - expected) ** 2 / np.maximum(expected, 1e-300)).sum()
        if pearson > 1.2 * patients and chdtrc(patients, pearson) < 0.001:
            yield (
                f"The patients' counts vary {pearson / patients:.2g} times as much as the Poisson model "
                "allows, so the intervals are too narrow. standardize does not assume a Poisson variance."
            )
    elif evidence.scale.kind == "count" and not evidence.structure.random:
        arms = evidence.summaries
        given = [i for i in evidence.structure.where("arm") if arms.sd[i] > 0]
        ratio = (arms.size * arms.sd**2)[given].sum() / max((arms.mean * arms.exposure)[given].sum(), 1)
        if ratio > 1.2:
            yield (
                f"The published SDs give the counts {ratio:.2g} times the variance of a Poisson, which the "
                "model takes for each arm, so the intervals are too narrow. standardize uses the SDs."
            )


def split_nodes(evidence: Evidence, points: int) -> tuple[list[dict[str, np.ndarray] | None], list[str]]:
    """The draws of each of `Structure.splits`, or None for one that has none; and the warnings."""
    found: list[dict[str, np.ndarray] | None] = []
    notes = []
    for structure in evidence.structure.splits():
        pair = " against ".join(structure.treatments[code] for code in (structure.split or ())[::-1])
        if structure.undetermined(*evidence.spreads):
            notes.append(f"With the direct evidence on {pair} set apart, the modifiers are not identified.")
            found.append(None)
            continue
        fit = fit_evidence(replace(evidence, structure=structure), points or None)
        notes += [f"Splitting {pair}: {note}" for note in _sampler_notes(fit.diagnostics, fit.status == "ok")]
        found.append(fit.draws() if fit.status == "ok" else None)
    return found, notes
