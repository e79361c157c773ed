"""Run the benchmarks: `python -m benchmarks [--quick] [name ...]`. Use a machine that does nothing else."""

import argparse
import sys
from importlib import import_module

import pandas as pd

SPEED = (
    "analysis_speed",
    "first_study_speed",
    "pooling_speed",
    "large_analysis",
    "jackknife_cost",
    "equations_speed",
    "survival_speed",
    "ml_nmr_speed",
)
CHECKS = (
    "first_study_regression",
    "refusals",
    "damaged_files",
    "accelerator",
    "reconstruction",
    "single_precision",
)
CALIBRATION = (
    "coverage",
    "calibration",
    "pooling_calibration",
    "simulation_studies",
    "equations_solved",
    "equations_calibration",
    "survival_coverage",
    "ml_nmr_methods",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    known = ", ".join(SPEED + CHECKS + CALIBRATION)
    parser.add_argument("names", nargs="*", default=SPEED, help=f"any of {known}; by default those of speed")
    parser.add_argument("--quick", action="store_true", help="fewer replications, for a rough look")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - {*SPEED, *CHECKS, *CALIBRATION}:
        parser.error(f"there is no benchmark {', '.join(unknown)}; choose from {known}")
    disagreed = False
    for name in arguments.names:
        table = pd.DataFrame(import_module(f"benchmarks.{name}").run(arguments.quick))
        text = table.to_string(index=False, na_rep="", float_format="{:.4g}".format)
        disagreed |= "DISAGREES" in text
        print(f"\n{name}\n{text}", flush=True)
    sys.exit("A peer's answers disagree with ours." if disagreed else 0)


if __name__ == "__main__":
    main()
