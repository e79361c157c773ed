"""Write the half-finished checkpoints here. Run it with jaxmeta 0.1.0 (commit 7910eab) on the path."""

import sys
from contextlib import suppress
from pathlib import Path

COMMANDS = {
    "standardization": "standardization --setting 1,2 --n 200 --replications 64",
    "pooling": "pooling --trials 12 --replications 64",
    "pipeline": "pipeline --trials 6 --patients 100 --method reml --residual exchangeable --replications 64",
}


def write(path: Path, command: str) -> None:
    from jaxmeta.simulation.checkpoint import Checkpoint  # type: ignore[import-not-found]

    from jaxmeta.cli import main

    save = Checkpoint.save
    # What a kill leaves: of each scenario's chunks, only the first half reach the file.
    Checkpoint.save = lambda self, job, span: save(self, job, span) if span.start < 32 else None
    with suppress(SystemExit):
        main(["simulate", *command.split(), "--seed", "1", "--chunk-size", "16", "--checkpoint", str(path)])
    Checkpoint.save = save


if __name__ == "__main__":
    for name in sys.argv[1:] or COMMANDS:
        write(Path(__file__).with_name(f"{name}.checkpoint"), COMMANDS[name])
