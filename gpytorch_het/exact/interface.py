"""What the parts of an exact model may use of the model that holds them."""

from typing import Any, ClassVar, Protocol, Self

from torch import Tensor

from gpytorch_het.exact.input_transforms import InputSteps
from gpytorch_het.exact.options import Options
from gpytorch_het.exact.parameter_registry import ParameterRegistry
from gpytorch_het.fitting.state import FitState
from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.likelihoods import ReplicatedLikelihood
from gpytorch_het.training_data import TrainingData


class ExactModel(Protocol):
    """A `ReplicatedGP`. It also has all attributes of a GPyTorch ``ExactGP``.

    Attributes:
        training_data: Its runs. Change them with `set_data`.
        options: The arguments that it was built with.
        registry: Where its named hyperparameters are among GPyTorch's parameters.
        last_fit: How the last fit ended. The present values are in GPyTorch's parameters.
        input_steps: Its ``input_transform``, taken apart.
        default_transforms: The transform arguments that were left at their default.
        calibration: A buffer of ``(skew, tail, factor - 1, added variance)``. The first two shape
            the distribution of a run, and the others widen the latent variance of a model that
            version 0.2 fitted. Zeros change nothing.
        draws: The `StoredDraws` of the hyperparameters that it averages over.
        snapshots: The `SnapshotCache` that holds its `FrozenGP`.
    """

    is_student: ClassVar[bool]
    training_data: TrainingData
    options: Options
    registry: ParameterRegistry
    last_fit: FitState
    input_steps: InputSteps
    default_transforms: list[str]
    calibration: Tensor
    draws: Any
    snapshots: Any
    likelihood: ReplicatedLikelihood

    @property
    def snapshot(self) -> FrozenGP:
        """The GP at the present parameters."""

    @property
    def is_approximate(self) -> bool:
        """Whether it uses the Vecchia approximation for its present runs."""

    def set_data(self, data: TrainingData) -> None:
        """Replace its runs, or raise and change nothing."""

    def clone(self) -> Self:
        """Return a deep copy."""

    def __getattr__(self, name: str) -> Any: ...
