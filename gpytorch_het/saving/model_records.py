"""The record of a model of one output."""

import copy
from dataclasses import replace

import torch
from torch.nn import Module

from gpytorch_het.fitting.state import FitState
from gpytorch_het.saving.archive import Record, without_none
from gpytorch_het.saving.data_records import record_data, restore_data
from gpytorch_het.saving.model_parts import (
    ClusteredFit,
    ExactParts,
    LocalFit,
    LocalParts,
    ModelParts,
    SeededParts,
)
from gpytorch_het.saving.modules import record_module, restore_module
from gpytorch_het.training_data import TrainingData
from gpytorch_het.transforms.model_units import Transforms

# Options and hyperparameters are saved under their public names, which never change.
_EXACT_OPTIONS = ("kernel", "isotropic", "warp", "ordinary_kriging", "robust", "approximation")
_HET_OPTIONS = (
    "objective",
    "site_effect",
    "shape",
    "average",
    "noise_varies",
    "noise_covar_module",
)
OPTIONS = {
    "HomGP": _EXACT_OPTIONS,
    "HomTP": _EXACT_OPTIONS,
    "StochasticKriging": _EXACT_OPTIONS,
    "HetGP": _EXACT_OPTIONS + _HET_OPTIONS,
    "HetTP": _EXACT_OPTIONS + _HET_OPTIONS,
    "LocalGP": (
        "size",
        "method",
        "scale",
        "kernel",
        "separable",
        "stages",
        "smooth",
        "start",
        "num_candidates",
        "seed",
        "robust",
    ),
    "ClusteredGP": (
        "clusters",
        "seed",
        "robust",
        "gate",
        "kernel",
        "isotropic",
        "max_cluster_size",
        "patience",
    ),
    "SeededGP": ("kernel", "seed_column"),
}
# What the lack of an option means in a file of format 1.
_FORMAT_1_OPTIONS = {"robust": True, "approximation": "exact"}
_CLUSTER_HYPERPARAMETERS = ("lengthscale", "outputscale", "mean", "noise")
# A module must give the same values at about this many of its inputs once it is loaded.
_PROBE_SITES = 8


def record_model(parts: ModelParts) -> Record:
    """Return the record of a model."""
    record: Record = {"kind": parts.kind, "options": _known_options(parts.kind, parts.options)}
    record |= record_data(parts.data)
    match parts.kind:
        case "LocalGP":
            return record | _record_local(parts.fit)
        case "ClusteredGP":
            return record | {"fitted": _record_clustered(parts.fit)}
        case "SeededGP":
            return record | _record_seeded(parts.fit)
        case _:
            return record | _record_exact(parts.fit, parts.data)


def restore_model(record: Record, given: dict[str, Module]) -> ModelParts:
    """Return the parts of a model. ``given`` stands in for modules whose code is not saved."""
    if unused := set(given) - set(record.get("modules", ())):
        raise ValueError(f"The saved model has no {', '.join(unused)} to replace. Leave it out.")
    kind, data = record["kind"], restore_data(record)
    options = _known_options(kind, _FORMAT_1_OPTIONS | record["options"])
    match kind:
        case "LocalGP":
            return ModelParts(kind, options, data, _restore_local(record))
        case "ClusteredGP":
            return ModelParts(kind, options, data, _restore_clustered(record["fitted"]))
        case "SeededGP":
            return ModelParts(kind, options, data, _restore_seeded(record))
        case _:
            return ModelParts(kind, options, *_restore_exact(record, data, given))


def _known_options(kind: str, options: Record) -> Record:
    """Return those of ``options`` that a file holds for this class of model."""
    return {name: options[name] for name in OPTIONS[kind] if name in options}


def _record_exact(parts: ExactParts, data: TrainingData) -> Record:
    """Return the keys of an exact model, beside those of its runs."""
    probe = slice(None, None, 1 + data.used.num_sites // _PROBE_SITES)
    modules = {
        argument: record_module(module, data.scaled.sites[probe])
        for argument, module in parts.modules.items()
    }
    if data.transforms.inputs is not None:
        modules["input_transform"] = record_module(data.transforms.inputs, data.used.sites[probe])
    if data.transforms.outcome is not None:
        modules["outcome_transform"] = record_module(data.transforms.outcome, None)
    state = parts.state
    optional = {
        "knots": parts.knots,
        "warp_box": parts.warp_box,
        "calibration": parts.calibration,
        "draws": parts.draws,
    }
    return without_none(optional) | {
        "modules": modules,
        "raw_values": {name: torch.from_numpy(value) for name, value in state.values.items()},
        "fixed": sorted(state.fixed),
        "default_transforms": parts.default_transforms,
        "first_values": parts.initial_values,
        "progress": {
            "converged": state.converged,
            "iterations": state.iterations,
            "held": state.kernels_held,
            "runs_at_restart": state.runs_at_restart,
            "started": sorted(state.user_initialized),
        },
    }


def _restore_exact(
    record: Record, data: TrainingData, given: dict[str, Module]
) -> tuple[TrainingData, ExactParts]:
    """Return ``data`` with its transforms, and all else that an exact model holds."""
    given = copy.deepcopy(given)  # together, so that a linked kernel keeps its source
    modules = {
        argument: restore_module(argument, part, given.get(argument), data.given.sites)
        for argument, part in record["modules"].items()
    }
    inputs = modules.pop("input_transform").eval() if "input_transform" in modules else None
    outcome = modules.pop("outcome_transform").eval() if "outcome_transform" in modules else None
    progress = record["progress"]
    state = FitState(
        values={name: raw.cpu().numpy().reshape(-1) for name, raw in record["raw_values"].items()},
        fixed=frozenset(record["fixed"]),
        user_initialized=frozenset(progress["started"]),
        converged=progress["converged"],
        iterations=progress["iterations"],
        kernels_held=progress["held"],
        runs_at_restart=progress["runs_at_restart"],
    )
    parts = ExactParts(
        state=state,
        modules=modules,
        default_transforms=record["default_transforms"],
        initial_values=record["first_values"],
        knots=record.get("knots"),
        warp_box=record.get("warp_box"),
        calibration=record.get("calibration"),
        draws=record.get("draws"),
    )
    return replace(data, transforms=Transforms(inputs, outcome)), parts


def _record_local(parts: LocalParts) -> Record:
    """Return the keys of a `LocalGP`, beside those of its runs."""
    fit, fitted = parts.fit, None
    if fit is not None:
        fitted = {
            "lengthscale": fit.lengthscale,
            "stretch": fit.log_lengthscale_factor,
            "nugget": fit.nugget,
            "noise_shape": fit.relative_noise,
            **without_none({"variance_factor": fit.variance_factor}),
        }
    return {"fitted": fitted, "given": parts.user_values, "fixed": parts.fixed}


def _restore_local(record: Record) -> LocalParts:
    """Return the parts that `_record_local` wrote."""
    fit, fitted = None, record["fitted"]
    if fitted is not None:
        fit = LocalFit(
            lengthscale=fitted["lengthscale"],
            log_lengthscale_factor=fitted["stretch"],
            nugget=fitted["nugget"],
            relative_noise=fitted["noise_shape"],
            variance_factor=fitted.get("variance_factor"),
        )
    return LocalParts(fit=fit, user_values=record["given"], fixed=record["fixed"])


def _record_clustered(fit: ClusteredFit | None) -> Record | None:
    """Return the record of the fit of a `ClusteredGP`, or None if it has none."""
    if fit is None:
        return None
    return {
        "box": fit.box,
        "units": [fit.offset, fit.scale],
        "labels": fit.labels,
        "gate": fit.gate,
        "errors": fit.loo_errors,
        "sites_at_restart": fit.sites_at_restart,
        **{name: fit.values[name] for name in _CLUSTER_HYPERPARAMETERS},
    }


def _restore_clustered(fitted: Record | None) -> ClusteredFit | None:
    """Return the fit that `_record_clustered` wrote."""
    if fitted is None:
        return None
    offset, scale = fitted["units"]
    return ClusteredFit(
        box=tuple(fitted["box"]),
        offset=offset,
        scale=scale,
        labels=fitted["labels"],
        gate=fitted["gate"],
        values={name: fitted[name] for name in _CLUSTER_HYPERPARAMETERS},
        loo_errors=fitted["errors"],
        sites_at_restart=fitted["sites_at_restart"],
    )


def _record_seeded(parts: SeededParts) -> Record:
    """Return the keys of a `SeededGP`, beside those of its runs."""
    return {"seeds": parts.seeds, "values": parts.values, "fixed": parts.fixed}


def _restore_seeded(record: Record) -> SeededParts:
    """Return the parts that `_record_seeded` wrote."""
    return SeededParts(seeds=record["seeds"], values=record["values"], fixed=record["fixed"])
