"""Calibrating a simulator to field data through its surrogate (Gramacy 2020, §10.3.4)."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from gpytorch_het.frozen_gp import frozen_gp_of
from gpytorch_het.models.surrogate import Surrogate
from gpytorch_het.validation.arguments import (
    ArrayLike,
    as_inputs,
    as_outputs,
    as_tensor,
    require_finite,
)
from gpytorch_het.validation.label_alignment import by_column, require_aligned, require_names

__all__ = ["field_log_likelihood"]


def field_log_likelihood(
    model: Surrogate,
    field_X: ArrayLike,
    field_Y: ArrayLike,
    parameters: ArrayLike,
    *,
    field_noise: ArrayLike = None,
    parameter_columns: Sequence[int] | None = None,
) -> Tensor:
    """Return the log density of field data, if the simulator with these parameters had made them.

    It uses the surrogate's joint predictive distribution, with no term for the simulator's
    bias, and is differentiable in ``parameters`` and ``field_noise``.

    Args:
        model: An exact model of the simulator, whose d inputs are k settings and p parameters.
        field_X: The settings of the field measurements, ``(m, k)``; None if k is 0.
        field_Y: The measurements, ``(m,)``.
        parameters: Values to evaluate, ``(p,)`` or a batch ``(..., p)``.
        field_noise: The variance of a measurement, one number or ``(m,)``, in Y's units squared
            (of log Y under a ``Log`` transform). By default a measurement is as noisy as a run.
        parameter_columns: Which of the model's inputs are the parameters. By default the last p.

    Returns:
        One log density for each row of ``parameters``, shape ``(...)``.
    """
    gp = frozen_gp_of(model, "be calibrated")
    device = gp.data.given.sites.device
    dim = gp.data.given.sites.shape[1]
    require_aligned(field_X=field_X, field_Y=field_Y, field_noise=field_noise)

    num_parameters = _count_parameters(parameters)
    if parameter_columns is None:
        parameter_columns = range(dim - num_parameters, dim)
    parameter_columns = list(parameter_columns)
    setting_columns = [column for column in range(dim) if column not in parameter_columns]
    order = setting_columns + parameter_columns
    names = gp.data.names
    if names and len(order) == dim:
        setting_names = [names[column] for column in order[: dim - num_parameters]]
        require_names(field_X, setting_names, "field_X")
        parameter_names = [names[column] for column in parameter_columns]
        parameters = by_column(parameters, parameter_names, "parameters")

    values = torch.atleast_1d(as_tensor(parameters, "parameters", device))
    require_finite(values, "parameters")
    if field_X is None:
        field_X = values.new_empty(as_tensor(field_Y, "field_Y").numel(), 0)
    else:
        field_X = as_inputs(field_X, "field_X", device=device)
    Y = as_outputs(field_Y, "field_Y", len(field_X), device)
    if (
        field_X.shape[1] + num_parameters != dim
        or len(parameter_columns) != num_parameters
        or len(order) != dim
    ):
        raise ValueError(
            f"The model has {dim} inputs, but field_X has {field_X.shape[1]} column(s) and "
            f"there are {num_parameters} parameter(s) in columns {parameter_columns}. Together "
            "they must be all inputs."
        )

    # Pair every row of parameters with every setting, then put the columns in the model's order.
    shape = (*values.shape[:-1], len(Y), -1)
    X = torch.cat([field_X.expand(shape), values.unsqueeze(-2).expand(shape)], dim=-1)
    X = X[..., torch.tensor(order).argsort()]
    gp.data.transforms.outcome_map.require_in_domain(Y, "field_Y")
    noise = None if field_noise is None else _as_variances(field_noise, Y)
    return gp.log_prob(X, Y, noise)


def _count_parameters(parameters: ArrayLike) -> int:
    """Return the number p of parameters, which are given by name or as ``(..., p)`` values."""
    if isinstance(parameters, Mapping):
        return len(parameters)
    return torch.atleast_1d(as_tensor(parameters, "parameters")).shape[-1]


def _as_variances(field_noise: ArrayLike, Y: Tensor) -> Tensor:
    """Return ``field_noise`` as one checked variance for each measurement in ``Y``, ``(m,)``."""
    noise = as_tensor(field_noise, "field_noise", Y.device)
    if noise.numel() == 1:
        noise = noise.reshape(1).expand(len(Y))
    noise = as_outputs(noise, "field_noise", len(Y))
    if (noise < 0).any():
        raise ValueError("field_noise is negative. Pass variances.")
    return noise
