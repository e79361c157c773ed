"""The `run.json` of a `Regression`: every draw, and all else that its methods need but the patients' rows.

An array is its shape and type, with its little-endian bytes in base64.
"""

import base64
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np

from jaxmeta import __version__
from jaxmeta.data.trials import Covariate
from jaxmeta.errors import InputError
from jaxmeta.regression.fitting import Fit
from jaxmeta.regression.results.posterior import Posterior
from jaxmeta.regression.results.regression import Regression
from jaxmeta.regression.setup.evidence import Population
from jaxmeta.regression.setup.integration import Integration
from jaxmeta.regression.setup.scale import Scale
from jaxmeta.regression.setup.structure import Arm, Column, Structure
from jaxmeta.report.record import REGRESSION, _compact, _digest, _packed, _reading, _unpacked, plain

FORMAT_VERSION = 1


def _encoded(array: np.ndarray) -> dict[str, Any]:
    kind = "?" if array.dtype == bool else "<f8"
    return {
        "shape": array.shape,
        "type": kind,
        "base64": base64.b64encode(array.astype(kind).tobytes()).decode(),
    }


def _decoded(saved: Mapping[str, Any]) -> np.ndarray:
    kind = {"?": "?", "<f8": "<f8"}[saved["type"]]
    return np.frombuffer(base64.b64decode(saved["base64"]), kind).reshape(saved["shape"]).copy()


def record_text(about: Mapping[str, Any], result: Regression, best: str) -> str:
    """Strict JSON: `about` laid out for people, then the regression on one line."""
    fit, posterior = result._fit, result._posterior
    with_rows = {}
    for name in (name for name, population in posterior.populations.items() if population.by_rows):
        with suppress(InputError):  # it has no baseline of its own, or the effects are unrelated
            with_rows[name] = _encoded(posterior.outcomes(name))
    saved = {
        "outcome": result.outcome,
        "notes": result.notes,
        "inputs": result.inputs,
        "options": result.options,
        "studies": _packed(result._studies),
        "splits": result._splits,
        "best": best,
        "structure": asdict(posterior.structure),
        "scale": asdict(posterior.scale),
        "covariates": [asdict(one) for one in posterior.integration.covariates],
        "margins": result.margins,
        "correlation": _encoded(posterior.integration.correlation),
        "centre": _encoded(posterior.centre),
        "populations": {
            name: [_encoded(one.means), _encoded(one.sds), one.problems, one.external, one.by_rows]
            for name, one in posterior.populations.items()
        },
        "outcomes": with_rows,
        "seed": posterior.seed,
        "fit": fit._asdict()
        | {"sites": {site: _encoded(draws) for site, draws in fit.sites.items()}}
        | {"diverging": _encoded(fit.diverging)}
        | {name: _packed(getattr(fit, name)) for name in ("deviances", "diagnostics")},
    }
    body = _compact(plain(saved))
    head = {
        "kind": REGRESSION,
        "format_version": FORMAT_VERSION,
        **plain(about),
        "regression_sha256": _digest(body),
    }
    return (
        json.dumps(head, indent=2, allow_nan=False).removesuffix("\n}") + f',\n  "regression": {body}\n}}\n'
    )


def regression_in(name: str, record: Mapping[str, Any]) -> Regression:
    if (version := record["format_version"]) != FORMAT_VERSION or version is True:
        raise InputError(
            f"{name} is a regression in format version {version!r}, and jaxmeta {__version__} reads version "
            f"{FORMAT_VERSION}. Load it with the jaxmeta that wrote it, or a later one."
        )
    if _digest(_compact(record.get("regression"))) != record.get("regression_sha256"):
        raise InputError(f"The regression in {name} was changed after it was saved. Use the original file.")
    with _reading(name, "draws"):
        saved = record["regression"]
        fit = Fit(**saved["fit"])
        fit = fit._replace(
            sites={site: _decoded(draws) for site, draws in saved["fit"]["sites"].items()},
            diverging=_decoded(saved["fit"]["diverging"]),
            deviances=_unpacked(saved["fit"]["deviances"]),
            diagnostics=_unpacked(saved["fit"]["diagnostics"]),
            integration_error=float("nan" if fit.integration_error is None else fit.integration_error),
            notes=tuple(fit.notes),
        )
        parts = {
            key: tuple(value) if isinstance(value, list) else value
            for key, value in saved["structure"].items()
        }
        parts["arms"] = tuple(Arm(*arm) for arm in parts["arms"])
        parts["columns"] = tuple(Column(*column) for column in parts["columns"])
        covariates = tuple(
            Covariate(one["name"], one["kind"], tuple(one["levels"])) for one in saved["covariates"]
        )
        posterior = Posterior(
            Structure(**parts),  # type: ignore[arg-type]
            Scale(**saved["scale"]),
            Integration(covariates, saved["margins"], _decoded(saved["correlation"])),
            _decoded(saved["centre"]),
            {
                study: Population(_decoded(means), _decoded(sds), tuple(problems), external, by_rows)
                for study, (means, sds, problems, external, by_rows) in saved["populations"].items()
            },
            fit.draws(),
            saved["seed"],
            {study: _decoded(draws) for study, draws in saved["outcomes"].items()},
        )
        return Regression(
            saved["outcome"],
            tuple(saved["notes"]),
            saved["inputs"],
            saved["options"],
            _unpacked(saved["studies"]),
            fit,
            posterior,
            _splits=saved["splits"],
            _best=saved["best"],
        )
