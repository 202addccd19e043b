"""The commands ``fit`` and ``predict``."""

import textwrap
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from gpytorch_het.cli import console
from gpytorch_het.cli.campaign_file import open_campaign
from gpytorch_het.cli.sheets import (
    chosen_inputs,
    read_sheet,
    require_report_name,
    require_sheet_name,
    write_sheet,
)
from gpytorch_het.design import SequentialDesign
from gpytorch_het.html_report import findings
from gpytorch_het.html_report.page import report
from gpytorch_het.models import HetGP
from gpytorch_het.plotting.subject import Subject, subject_of, subjects_of
from gpytorch_het.reporting.wording import counted
from gpytorch_het.runtime.warnings import DataWarning, warn
from gpytorch_het.saving import archive
from gpytorch_het.saving.files import require_folder
from gpytorch_het.saving.load import load
from gpytorch_het.table_files.reading import read_file
from gpytorch_het.tables.runs import IdColumn
from gpytorch_het.tables.table import Table
from gpytorch_het.training_data import TrainingData

_SCREEN_WIDTH = 96
# An input counts as outside the runs' range if it is this share of that range beyond it.
_OUTSIDE_SHARE = 0.1


def fit(options: Namespace) -> None:
    """Fit a `HetGP` to a table, say what it finds, and write the files that were asked for."""
    if options.report is not None:
        require_report_name(options.report)
    if options.save is not None:
        _require_model_name(Path(options.save))
    frame, row_numbers = read_sheet(options, options.output)
    with console.about(options.table, row_numbers):
        frame, inputs = chosen_inputs(frame, options.output, options)
        model = HetGP(frame, options.output, inputs=inputs, robust=not options.keep_outliers).fit()
    data = model.training_data
    if data.id_column is None and data.table_rows is not None:
        rows = IdColumn("row", [row_numbers[row] for row in data.table_rows.tolist()])
        model.training_data = replace(data, id_column=rows)

    _say_findings(subject_of(model))
    if options.save is not None:
        model.save(options.save)
        console.say(f"Saved the model as {options.save}.")
    if options.report is not None:
        report(model, options.report)
        console.say(f"Wrote {options.report}.")


def _require_model_name(path: Path) -> None:
    """Raise unless a model can be saved at ``path`` with no loss but that of an earlier model."""
    if path.suffix.lower() != ".npz":
        raise ValueError(f"The name of a model ends in .npz, as in model.npz; got {path}.")
    require_folder(path.resolve())
    if path.exists() and archive.read(path, None).get("kind") == "SequentialDesign":
        raise FileExistsError(f"{path} holds the record of a campaign. Choose another name.")


def _say_findings(subject: Subject) -> None:
    """Print the paragraphs with which a report opens."""
    paragraphs = [
        findings.describe_data(subject),
        *findings.describe_answer(subject),
        *findings.describe_trust(subject),
    ]
    for paragraph in paragraphs:
        console.say(textwrap.fill(paragraph.text, _SCREEN_WIDTH, break_on_hyphens=False) + "\n")


def predict(options: Namespace) -> None:
    """Write a table with the prediction of each output beside its rows."""
    require_sheet_name(options.to, may_exist=True)
    is_campaign = Path(options.model).suffix.lower() == ".toml"
    source = open_campaign(options.model) if is_campaign else load(options.model)
    with console.about(options.model):
        if isinstance(source, SequentialDesign):
            models = source.models
        else:
            models = {subject.output: subject.model for subject in subjects_of(source)}
        schema = next(iter(models.values())).training_data.schema
        if not schema.is_table:
            raise ValueError("Its inputs have no names. Use it from Python, or fit it to a table.")

    frame, row_numbers = read_sheet(options, schema.names[0])
    with console.about(options.table, row_numbers):
        predictions = {name: model.predict(frame).to_frame() for name, model in models.items()}
        _warn_of_extrapolation(next(iter(models.values())).training_data, frame)
    added = pd.concat([each.add_prefix(f"{name}_") for name, each in predictions.items()], axis=1)
    # Predicting a sheet of predictions renews them.
    frame = frame.drop(columns=added.columns, errors="ignore").join(added)
    if options.to is not None and Path(options.to).exists():
        require_sheet_name(
            options.to, _holds_only_predictions(options.to, frame, added, list(models))
        )
    write_sheet(frame, options.to)
    if options.to is not None:
        console.say(f"Wrote the predictions for {counted(len(added), 'row')} to {options.to}.")


def _warn_of_extrapolation(data: TrainingData, frame: Any) -> None:
    """Warn of each number or date that is well outside the range of the runs."""
    table, X = Table(frame), data.as_points(frame)
    low, high = data.given.sites.aminmax(dim=0)
    is_outside = (X - X.clamp(low, high)).abs() > _OUTSIDE_SHARE * (high - low)
    for column, coded in zip(data.schema.columns, data.schema.coded_slices, strict=True):
        rows = is_outside[:, coded.start].numpy()
        if rows.any() and not column.labels and table.has(column.name):
            warn(
                f"The value in {table[column.name].where(rows)} is outside the range of the runs, "
                "so its prediction is a guess. Check its units.",
                DataWarning,
            )


def _holds_only_predictions(path: str, frame: Any, added: Any, outputs: list[str]) -> bool:
    """Return whether a file is just what an earlier ``predict`` wrote, with these columns."""
    try:
        earlier, row_numbers = read_file(path)
    except ValueError:  # as when it has gained a second table
        return False
    if row_numbers[:1] != [2] or not set(added) <= set(earlier) <= set(frame):
        return False
    table = Table(earlier)
    return all(table[name].empty.all() for name in outputs if table.has(name))
