"""A design's runs as one DataFrame."""

from typing import Any

import numpy as np
import torch

from gpytorch_het.design.outputs import OutputSpec
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.tables.schema import Schema

STATUS_COLUMN = "status"


def runs_to_frame(schema: Schema, log: RunLog, specs: list[OutputSpec]) -> Any:
    """Return the inputs, outputs, any seeds and the status of the done, failed and pending runs."""
    inputs_by_status = {"done": log.X, "failed": log.failed, "pending": log.pending}
    frame = schema.to_frame(torch.cat(list(inputs_by_status.values())))
    for spec, values in zip(specs, log.all_outputs.cpu().numpy().T, strict=True):
        frame[spec.name] = np.r_[values, np.full(len(log.pending), np.nan)]
    seeds = log.all_seeds.cpu().numpy()
    if (seeds >= 0).any() and "seed" not in frame:
        frame["seed"] = np.r_[seeds, np.full(len(log.pending), -1)]
        frame["seed"] = frame["seed"].astype("Int64").where(frame["seed"] >= 0)
    statuses = [status for status, X in inputs_by_status.items() for _ in X]
    frame.insert(frame.shape[1], STATUS_COLUMN, statuses, allow_duplicates=True)
    return frame
