"""What a command says on stderr, with the library's advice put in terms of flags."""

import re
import shlex
import sys

from jaxmeta.data.request import FileOptions, SummaryRequest, TableRequest, TrialsRequest
from jaxmeta.pooling.options import Options as PoolOptions
from jaxmeta.transport.options import Options

_DECLARED = (TrialsRequest, SummaryRequest, TableRequest, FileOptions, Options, PoolOptions)
_OPTIONS = "|".join(option.name for kind in _DECLARED for option in kind.declarations())
_TEXT = r"""'[^'\n]*'|"[^"\n]*\""""
_VALUE = rf"{_TEXT}|\[(?:{_TEXT})\]|\{{(?:{_TEXT}): (?:{_TEXT})\}}|True|\d+(?:\.\d+)?"
_ARGUMENT = re.compile(rf"(?<=[ (])({_OPTIONS})=(?:({_VALUE})|(?=[ .,;)]|$))")
_PHRASES = {
    "read_trials(..., network=True)": "--network",
    "as in {'name': table}": "as in --ipd NAME=FILE",
    "anchored_only=False": "--no-anchored-only",
}


def say(message: str) -> None:
    """Progress, a warning or an error."""
    print(message, file=sys.stderr, flush=True)


def in_flags(message: object) -> str:
    """A message with `--missing drop` in place of `missing='drop'`."""
    text = f" {message}"
    for phrase, flag in _PHRASES.items():
        text = text.replace(phrase, flag)
    return _ARGUMENT.sub(_as_flag, text)[1:]


def _as_flag(match: re.Match[str]) -> str:
    flag, value = "--" + match[1].replace("_", "-"), match[2]
    if value in (None, "True"):
        return flag
    return f"{flag} {shlex.quote('='.join(text[1:-1] for text in re.findall(_TEXT, value)) or value)}"
