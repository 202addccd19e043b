"""Writing the parts of a model or a design to a file, and getting them back from its record."""

from torch.nn import Module

from gpytorch_het.saving import archive
from gpytorch_het.saving.archive import Record
from gpytorch_het.saving.design_parts import DesignParts
from gpytorch_het.saving.design_records import record_design, restore_design
from gpytorch_het.saving.files import PathLike
from gpytorch_het.saving.model_parts import ModelParts
from gpytorch_het.saving.model_records import record_model, restore_model

Parts = ModelParts | list[ModelParts] | DesignParts
"""A list stands for a `MultiOutputGP`."""


def save(path: PathLike, parts: Parts) -> None:
    """Write ``parts`` to one file, atomically."""
    if isinstance(parts, DesignParts):
        record = record_design(parts)
    elif isinstance(parts, ModelParts):
        record = record_model(parts)
    else:
        record = {"kind": "MultiOutputGP", "models": [record_model(model) for model in parts]}
    archive.write(path, record)


def restore(record: Record, given: dict[str, Module]) -> Parts:
    """Return the parts in a record. ``given`` stands in for modules whose code is not saved."""
    if record["kind"] == "SequentialDesign":
        return restore_design(record, given)
    if record["kind"] == "MultiOutputGP":
        return [restore_model(model, given) for model in record["models"]]
    return restore_model(record, given)
