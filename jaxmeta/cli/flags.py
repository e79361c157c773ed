"""The flags that the commands share, and how their text becomes arguments."""

import csv
import glob
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from jaxmeta.errors import InputError


def flag(text: str, metavar: str | None = None) -> Any:
    return Option(help=text, metavar=metavar)


def switch(name: str, text: str) -> Any:
    """A flag that has no --no- form."""
    return Option(name, help=text)


Ipd = Annotated[
    list[str] | None,
    flag("Patient rows. For one file per trial, repeat it, give NAME=FILE or quote a pattern.", "FILE"),
]
Outcome = Annotated[str, flag("The outcome's column.", "COLUMN")]
Covariates = Annotated[list[str], flag("The covariates' columns.", "A,B")]
Treatment = Annotated[str, flag("The column of arms.", "COLUMN")]
Study = Annotated[str, flag("The column of studies.", "COLUMN")]
OutcomeType = Annotated[str | None, flag("binary, continuous or count. A count is never inferred.")]
Missing = Annotated[str, flag("error, or drop to leave out incomplete patient rows.")]
Categories = Annotated[list[str] | None, flag("Covariates whose numbers are codes for levels.", "A,B")]
Encoding = Annotated[str | None, flag("The encoding of text that is not Unicode, such as cp1250.")]
Decimal = Annotated[str | None, flag("The decimal mark, a point or a comma.")]
Sheet = Annotated[list[str] | None, flag("The sheet of a workbook. Repeat it for several tables.", "NAME")]

Model = Annotated[str, flag("crossed or submodel.")]
Method = Annotated[str, flag("nuts or reml.")]
Residual = Annotated[str, flag("exchangeable or full.")]
Priors = Annotated[str, flag("weak, uniform_sd or uniform_variance.")]
PriorScale = Annotated[float | None, flag("The scale of the weak priors.")]
Chains = Annotated[int | None, flag("NUTS chains.")]
Draws = Annotated[int | None, flag("Draws kept from each chain.")]
Warmup = Annotated[int | None, flag("Warm-up steps of each chain.")]

LeaveTrial = Annotated[bool, switch("--leave-one-trial-out", "Pool again without each trial.")]
Best = Annotated[str, flag("Whether a network's rank 1 has the highest or the lowest outcome.")]
Level = Annotated[float, flag("The level of the intervals.")]
Seed = Annotated[int, flag("The seed of the random numbers.")]
Folder = Annotated[Path, flag("The folder for the tables, report.html and run.json.", "DIR")]
TableFile = Annotated[Path | None, flag("The CSV file to write. Without it, the table is printed.", "FILE")]


def comma_list(given: Sequence[str] | None) -> list[str]:
    """Names separated by commas. One that holds a comma goes in double quotes."""
    rows = csv.reader((" ".join(text.splitlines()) for text in given or ()), skipinitialspace=True)
    return [name.strip() for row in rows for name in row if name.strip()]


def pairs(flag: str, given: Sequence[str] | None) -> dict[str, str]:
    """Each LABEL=VALUE. The label may hold equals signs of its own."""
    for text in given or ():
        if "=" not in text:
            raise InputError(f"{flag} takes LABEL=VALUE, not {text!r}.")
    return {
        label.strip(): value.strip() for label, _, value in (text.rpartition("=") for text in given or ())
    }


def patient_files(given: Sequence[str] | None) -> tuple[Any, list[str]]:
    """The `ipd` argument of `read_trials`, and the files in it."""
    named: dict[str, str] = {}
    plain: list[str] = []
    for text in given or ():
        name, equals, path = text.partition("=")
        if os.path.exists(os.path.expanduser(text)):
            plain.append(text)
        elif not equals:
            plain += sorted(glob.glob(os.path.expanduser(text))) or [text]
        elif name in named:
            raise InputError(f"--ipd names the study {name!r} twice. Give each study one file.")
        else:
            named[name] = path
    if named and plain:
        raise InputError("Give every --ipd as NAME=FILE, or none of them.")
    return named or (plain[0] if len(plain) == 1 else plain or None), [*named.values(), *plain]


def allocation_from(text: str | None) -> Any:
    """A share, or a JSON object of shares by study and arm."""
    try:
        return None if text is None else json.loads(text) if text.lstrip().startswith("{") else float(text)
    except ValueError:
        example = '{"A": {"drug": 0.75, "placebo": 0.25}}'
        raise InputError(f"--allocation takes a share such as 0.5, or '{example}', not {text!r}.") from None
