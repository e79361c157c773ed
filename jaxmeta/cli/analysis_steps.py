"""The steps of an analysis on the command line. A step that fails loses nothing from those before it."""

import os
import textwrap
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

import jaxmeta as jm
from jaxmeta.cli.flags import in_flags, say
from jaxmeta.data.demo import SYNTHETIC
from jaxmeta.data.display import table_text
from jaxmeta.data.formats.writing import write_atomic
from jaxmeta.data.trials import Trials
from jaxmeta.design.options import Options
from jaxmeta.design.study_columns import Columns
from jaxmeta.engine.tracing.meanwhile import meanwhile
from jaxmeta.errors import InputError
from jaxmeta.pooling.options import Options as PoolOptions
from jaxmeta.pooling.pooled import Pooled
from jaxmeta.report import wording
from jaxmeta.report.folder import RECORD, Folder, recorded_files
from jaxmeta.report.results import Result, Run
from jaxmeta.report.saving import effect_texts, record_alone, result_files, with_summaries
from jaxmeta.transport.effects import Effects

_MOST_CELLS = 30
_PAGE = "jaxmeta.report.page"  # it imports Matplotlib, which takes a while


def _get_ready_to_pool(trials: Trials, settings: Mapping[str, Any], pooling: Mapping[str, Any]) -> None:
    options = Options.of(settings)
    with suppress(InputError):  # `standardize` will say so, and still without JAX
        columns, measure = Columns.of(trials, options, ()), options.measure_for(trials.analysed_as)
        from jaxmeta.pooling.ahead import prepare_pooling

        prepare_pooling(columns, measure, PoolOptions.of(pooling))


class Analysis:
    """One run: `standardize` or `resume`, then `finish`. Without a folder it only prints."""

    effects: Effects

    def __init__(self, folder: Folder | None, run: Run, more_files: Mapping[str, str] | None = None) -> None:
        self.folder, self.run, self.more_files = folder, run, dict(more_files or {})
        self.trials: Trials | None = None
        self.kept: Path | None = None
        self.texts: dict[str, str] | None = None
        self.problems: list[str] = []

    def standardize(
        self, trials: Trials, settings: Mapping[str, Any], pooling: Mapping[str, Any] | None
    ) -> None:
        """Estimate the effects, and save them at once in case the rest is interrupted."""
        say("Standardizing...")
        self.trials, self.settings = trials, settings
        if pooling is not None:
            _get_ready_to_pool(trials, settings, pooling)
        with meanwhile(*([] if self.folder is None else [partial(import_module, _PAGE)])):
            self.effects = jm.standardize(trials, **settings)
        if self.folder is None:
            return
        self.effects = with_summaries(self.effects)
        kept = self.folder.beside("{}.unpooled.json")
        with suppress(InputError):  # the last write says what is wrong, and the answer is still printed
            if not self.folder.earlier_files():
                self.texts = effect_texts(self.effects)
                self.folder.replace(result_files(self.effects, self.run, page=False, ready=self.texts))
            elif not os.path.lexists(kept) or recorded_files(kept) == [RECORD]:
                write_atomic(kept, record_alone(self.effects, self.run))
                self.kept = kept
                say(f"The earlier result stays until the new one is whole. The new effects are in {kept}")

    def resume(self, effects: Effects) -> None:
        """Start from saved effects, whose warnings still hold."""
        self.effects = effects
        for note in effects.notes:
            say(f"Warning: {in_flags(note)}")

    def finish(
        self,
        pooling: Mapping[str, Any] | None,
        without_trials: bool = False,
        without_covariates: bool = False,
    ) -> None:
        """Pool, add what was asked for, print and save. Then raise if any of it could not be done."""
        result: Result = self.effects
        tables, indirect = self.run.tables, {}
        for treatment, baseline, population in self.run.comparisons:
            with self._step(f"Comparing {treatment} with {baseline} in {population}"):
                found = self.effects.indirect(
                    treatment, baseline, population, anchored_only=self.run.anchored_only
                )
                indirect[population, treatment, baseline] = found
                labels = ["population", "treatment", "baseline"]
                tables["indirect"] = pd.concat(indirect, names=labels).reset_index(level=labels)
        if pooling is not None:
            with self._step("Pooling"), meanwhile(self._draw_ahead):
                result = jm.pool(self.effects, **pooling)
        if isinstance(result, Pooled) and result.status != "ok":
            self.problems.append(f"Pooling gave no estimate: its status is {result.status}.")
        elif isinstance(result, Pooled):
            if without_trials:
                with self._step("Leaving out each trial"):
                    tables["leave_one_trial_out"] = result.leave_one_trial_out()
            if without_covariates and self.trials is not None:
                with self._step("Leaving out each covariate"):
                    options = {**self.settings, **(pooling or {})}
                    tables["leave_one_covariate_out"] = jm.leave_one_covariate_out(self.trials, **options)

        try:
            if self.folder is not None:
                self._save(result, self.folder)
        finally:  # printing comes second, because a closed pipe ends the command
            self._print(result)
        if self.problems:
            raise InputError("\n".join(self.problems))

    def _draw_ahead(self) -> None:
        if self.folder is not None:
            import_module(_PAGE).draw_ahead(self.effects)

    def _save(self, result: Result, folder: Folder) -> None:
        if self.trials is None and getattr(result, "status", None) != "ok" and folder.earlier_files():
            self.problems.append(f"There is nothing new to save, so {folder.path} is left as it was.")
            return
        say("Writing the report...")
        files = result_files(result, self.run, ready=self.texts) | self.more_files
        folder.replace(files)
        say(f"Wrote {', '.join(files)} to {folder.path}")
        if self.kept is not None:
            self.kept.unlink(missing_ok=True)
        if self.problems:
            self.problems.append(f"The standardized effects are saved in {folder.path}.")

    @contextmanager
    def _step(self, doing: str) -> Iterator[None]:
        """Keep a step's warnings for the report, and hold back its refusal until the rest is saved."""
        say(f"{doing}...")
        with warnings.catch_warnings(record=True) as caught:
            try:
                yield
            except InputError as error:
                self.problems.append(f"{doing} could not be done. {error}")
                self.run.warnings.append(self.problems[-1])
        for warning in caught:
            message = str(warning.message)
            if message not in (*self.effects.notes, *self.run.warnings):
                say(f"Warning: {in_flags(message)}")
                self.run.warnings.append(message)

    def _print(self, result: Result) -> None:
        """The answer, then the tables. Warnings have gone to stderr, so they are only counted."""
        few = len(self.effects.to_frame()) <= _MOST_CELLS
        sections = self.effects._sections() if few or not isinstance(result, Pooled) else []
        sections += result._sections() if isinstance(result, Pooled) else []
        for name, table in self.run.tables.items():
            effects_only = (
                table[table["parameter"].str.startswith("theta")] if "parameter" in table else table
            )
            sections += [
                name.replace("_", " ").capitalize(),
                effects_only.drop(columns="note", errors="ignore"),
            ]
        if self.effects.measure.ratio:
            sections.insert(0, "The tables below, and the CSV files, give the logarithms of the ratios.")
        answer = wording.answer(result, self.run)
        if count := len({*self.effects.notes, *self.run.warnings} - {SYNTHETIC}):
            answer.append(f"See the {wording.counted(count, 'warning')} before you rely on this.")
        parts = [
            textwrap.fill(part, 100, break_on_hyphens=False) if isinstance(part, str) else table_text(part)
            for part in (" ".join(answer), *sections)
            if not (isinstance(part, str) and part.startswith("Warning: "))
        ]
        print("\n\n".join(parts), flush=True)
