"""The side of the exact models that users see: building, predicting, updating and saving."""

import copy
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, Literal, Self

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT, _DefaultType
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.fitting import starts, vecchia
from gpytorch_het.fitting.state import FitState
from gpytorch_het.kernels.frozen import Fingerprint
from gpytorch_het.models import modules
from gpytorch_het.models.botorch import TRANSFORMS
from gpytorch_het.models.fitted import FittedGP
from gpytorch_het.models.modules import Options
from gpytorch_het.models.summary import describe
from gpytorch_het.models.surrogate import screened
from gpytorch_het.models.transforms import InputSteps
from gpytorch_het.models.uncertain_inputs import predict_near
from gpytorch_het.prediction import Prediction, labelled
from gpytorch_het.runtime.resources import require_memory
from gpytorch_het.runtime.warnings import ModelWarning, warn
from gpytorch_het.saving.model_parts import ExactParts, ModelParts
from gpytorch_het.training_data import TrainingData
from gpytorch_het.transforms.combined import Transforms
from gpytorch_het.validation.arguments import ArrayLike, as_tensor, require_finite

# What marks the entries of a state dict that only some fits have.
_KEYS = {"warp": r"base_kernel\.warp\.|bends_prior", "site_effect": "site_effect"}
_PER_SITE = {f"likelihood.noise_covar.{name}" for name in ("knots", "knot_weights", "latents")}


class ReplicatedGP(FittedGP):
    """An exact GP or Student-t process on replicated runs. Subclasses choose the noise model."""

    # Ax looks for the modules and transforms among the positional arguments.
    def __init__(
        self,
        train_X: ArrayLike | Replicates,
        train_Y: ArrayLike = None,
        train_Yvar: ArrayLike = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        outcome_transform: OutcomeTransform | Literal["auto"] | _DefaultType | None = DEFAULT,
        input_transform: InputTransform | _DefaultType | None = DEFAULT,
        *,
        kernel: str | None = None,
        isotropic: bool = False,
        warp: bool = False,
        ordinary_kriging: bool = False,
        robust: bool = True,
        inputs: Sequence[str] | None = None,
        approximation: str = "auto",
    ) -> None:
        """Summarise the runs and build the model, which is not fitted yet.

        Args:
            train_X: Inputs of the raw runs, ``(N, d)``, in any units and order; equal rows are
                replicates. Or a pandas, Polars or Arrow table. Or a `Replicates`, with no
                ``train_Y``.
            train_Y: Outputs, ``(N,)`` or ``(N, 1)``, or the name of their column in the table. With
                a name, all columns go by name from then on, and may hold labels or dates. Several
                columns or names give a `MultiOutputGP`.
            train_Yvar: The known noise variance of each row of ``train_Y`` (the square of its
                standard error), in ``train_Y``'s units squared. `HetGP` and `HetTP` take it. The
                rows are conditioned on with exactly these variances, and the noise GP learns from
                them what a new row elsewhere would report. For sample variances of a few runs, use
                `Replicates.from_summary`, which allows for their error. With a table, the name of
                their column.
            covar_module: Any GPyTorch kernel, on transformed inputs, in place of ``kernel``.
            mean_module: Any GPyTorch mean. By default a constant is estimated.
            outcome_transform: By default outputs are standardised. None leaves them alone.
                ``"auto"`` lets `fit` choose among none, a square root and a logarithm, by evidence.
            input_transform: By default inputs are scaled to the unit cube. None leaves them alone.
            kernel: ``"matern52"`` (the default), ``"matern32"`` or ``"gaussian"``. The Matérn
                kernels are products over coordinates.
            isotropic: One lengthscale for all inputs, which must then share their units.
            warp: Learn a monotone warp of each input, shrunk toward the identity.
            ordinary_kriging: Add the uncertainty of the estimated constant mean to predictions.
            robust: Leave out wild runs, with a warning that names them, and count a pasted row
                once. False takes every run as it is.
            inputs: The columns of a table that are inputs. By default all but the output, empty
                columns and run numbers.
            approximation: ``"exact"``; ``"vecchia"``, whose time and memory are linear in the
                sites; or ``"auto"``, which is exact up to 3,000 sites. Only `HetGP` and `HomGP`
                approximate, with the built-in kernels, mean and objective and no ``train_Yvar``.
        """
        passed = {"covar_module": covar_module, "mean_module": mean_module}
        flags = {"isotropic": isotropic, "ordinary_kriging": ordinary_kriging, "robust": robust}
        self.options = Options.checked(
            passed, kernel, "variational", approximation, warp=bool(warp), **flags
        )
        runs = train_X, train_Y, train_Yvar
        self._build(
            runs,
            passed,
            inputs,
            input_transform=input_transform,
            outcome_transform=outcome_transform,
        )

    def _build(
        self, runs: tuple[Any, ...], passed: dict[str, Any], inputs: Any, **transforms: Any
    ) -> None:
        """From the checked runs to `TrainingData`, then to modules at their starting values."""
        options, units = self.options, Transforms.for_outputs(transforms["outcome_transform"])
        if units.chosen_power is not None and self.is_student:
            raise UnsupportedError('A Student-t process takes no "auto" transform. Use HetGP.')
        data = TrainingData.from_arguments(*runs, transforms=units, inputs=inputs)
        if not self._approximates(data, any(module is not None for module in passed.values())):
            require_memory(data.given.num_sites, data.given.sites.device)
        data = screened(data, options.robust)
        noise = self._noise_kind(data)

        self._input_steps = InputSteps.of(transforms["input_transform"])
        transforms["input_transform"] = self._input_steps.fixed
        tasks = modules.task_columns(passed["covar_module"], data.used.sites)
        units = units.with_inputs(
            transforms["input_transform"], data.used, options.isotropic, tasks
        )
        data = replace(data, transforms=units.standardized(data.used))
        self._default_transforms = [name for name in TRANSFORMS if transforms[name] is DEFAULT]

        built = modules.build(data.scaled, noise, self.is_student, options, passed)
        self._start_with(data, built.likelihood)
        self.mean_module, self.covar_module = built.mean, built.kernel
        self._layout, self._last_fit = modules.Layout(built.paths), FitState()
        self._layout.note(self)
        self._layout.switch(self, "site_effect", bool(options.site_effect))
        own, problem = self._synced_parameters(), self._problem()
        own.set_priors(problem.priors)
        own.assign(problem.start)
        self._unfitted = Fingerprint(self).values

    @classmethod
    def construct_inputs(cls, training_data: Any, **options: Any) -> dict[str, Any]:
        """For Ax, whose ``model_options`` go to the constructor."""
        return super().construct_inputs(training_data) | options

    def predict(self, X: ArrayLike, *, input_sd: ArrayLike = None) -> Prediction:
        """Marginal predictions at ``X``, ``(m, d)``, in the units of the outputs.

        They are differentiable in ``X``, and memory does not grow with m beyond the results. For
        thousands of rows the variances are computed only when they are first read.

        Args:
            input_sd: For inputs that cannot be set exactly, the sd of their normal errors: one
                number, ``(d,)``, ``(m, d)``, or a dict of a table's columns. The spread that they
                cause in the mean is then part of ``variance``.
        """
        if self.batch_shape:
            raise UnsupportedError("A batch of fantasies has no single prediction. Use posterior.")
        points = self.training_data.as_points(X)
        untouched = not (self._last_fit.is_fitted or self._last_fit.started)
        if untouched and torch.equal(self._unfitted.to(points), Fingerprint(self).values):
            warn(
                "The model has not been fitted, so it predicts from its starting values. "
                "Call fit() first.",
                ModelWarning,
            )
        gp = self.snapshot
        found = gp.predict(points) if input_sd is None else predict_near(gp, points, input_sd)
        return labelled(found, self.training_data.schema.row_labels(X))

    def noise(self, X: ArrayLike) -> Tensor:
        """The variance of one run at ``X``, in the outputs' units squared.

        Maps ``(..., m, d)`` to ``(..., m)``, and is differentiable in ``X``.
        """
        batched = isinstance(X, Tensor) and X.ndim > 2
        points = as_tensor(X, "X") if batched else self.training_data.as_points(X)
        require_finite(points, "X")
        return self.snapshot.noise_at(points)

    def update(
        self,
        new_X: ArrayLike | Replicates,
        new_Y: ArrayLike = None,
        new_Yvar: ArrayLike = None,
        *,
        refit: bool = True,
    ) -> Self:
        """Add runs in place, merging replicates. The data arguments are as in the constructor.

        A model of a table needs no more than the new table.

        Args:
            refit: Fit again from the current values, and also from scratch whenever the data
                have grown by a quarter. If False, the hyperparameters and the noise function
                stay as they are, and each new site or replicate costs O(n²). Reported or
                sample variances do change the noise function, which costs O(n³).
        """
        self._require_own_data("be updated")
        new = self.training_data.new_runs(new_X, new_Y, new_Yvar)
        data = self.training_data.merged(new)
        if refit:
            self._set_data(screened(data, self.options.robust))
            return self.fit()
        is_doubtful = self._cached is None or self.snapshot.is_surprised_by(new)
        return self._extend(screened(data, self.options.robust and is_doubtful))

    def set_train_data(
        self, inputs: Any = None, targets: Tensor | None = None, strict: bool = True
    ) -> None:
        """Replace the runs, and keep the hyperparameters and the noise function until the next fit.

        Args:
            inputs: Of the new runs, ``(N, d)``, in the user's units.
            targets: ``(N,)``, in the units of ``train_targets``, which are standardised as in
                BoTorch. One for each present site moves that site's mean and keeps its spread.
            strict: Refuse another number of rows.
        """
        self._require_own_data("be changed")
        data = self.training_data.with_runs(inputs, targets, self.train_inputs[0], strict)
        self._set_data(screened(data, self.options.robust))
        self._last_fit = self._last_fit.outdated()

    def load_state_dict(  # type: ignore[override]
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> Any:
        """Load hyperparameters and transforms. The model keeps its own data.

        Noise latents from other data are not loaded: they are inferred anew, with a warning.
        ``keep_transforms`` and ``assign`` make no difference.
        """
        own = self.state_dict()
        misfits = sorted(set(own) ^ set(state_dict)) if strict else []
        switched = [_KEYS[name] for name in self._choices] + ["calibration"]
        misfits = [key for key in misfits if not any(re.search(part, key) for part in switched)]
        shared = (set(own) & set(state_dict)) - _PER_SITE
        misfits += sorted(name for name in shared if own[name].shape != state_dict[name].shape)
        if misfits:
            raise RuntimeError(
                f"The state dict is from another kind of model: {', '.join(misfits)} do not match. "
                "Build this model with the same class, options and number of columns."
            )
        result = torch.nn.Module.load_state_dict(self, state_dict, strict)
        noise_model, signature = (
            self.likelihood.noise_covar,
            state_dict.get("likelihood.noise_covar.signature"),
        )
        if (
            noise_model.kind == "latent"
            and signature is not None
            and not noise_model.same_data(signature)
        ):
            view, problem = self._synced_parameters(), self._problem()
            if self._is_large:
                view.assign(vecchia.fit_latents(problem, view.values()))
            elif view.suit_the_analytic_objective(problem.priors):
                view.assign(starts.fit_latents(problem, view.values()))
        return result

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # The transforms come first, so that the data are in their units when the rest is loaded.
        self._require_own_data("load a state dict")
        transforms = [copy.deepcopy(getattr(self, name, None)) for name in TRANSFORMS]
        for name, transform in zip(TRANSFORMS, transforms, strict=True):
            start = f"{prefix}{name}."
            part = {k.removeprefix(start): v for k, v in state_dict.items() if k.startswith(start)}
            if transform is not None:
                transform.load_state_dict(part, strict=False)
        self._set_data(self.training_data.with_transforms(Transforms(*transforms)))
        keys = [key for key in state_dict if key.startswith(prefix)]
        self._switch({n: any(re.search(_KEYS[n], key) for key in keys) for n in self._choices})
        state_dict.setdefault(f"{prefix}calibration", torch.zeros_like(self.calibration))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __repr__(self) -> str:
        own, state, gp = self._synced_parameters(), self._last_fit, self.snapshot
        rows = describe(own, state, gp, self.options, self._by_column)
        is_ready = state.is_fitted and gp.fantasy_X is None
        try:
            return self._summary(rows, gp.predict if is_ready else None)
        except UnsupportedError:  # under a transform that predictions cannot undo
            return self._summary(rows)

    def parts(self) -> ModelParts:
        """All that a file must hold."""
        self._require_own_data("be saved")
        self._require_same_units()
        if self._input_steps.one_to_many or self._input_steps.learnable is not None:
            raise UnsupportedError(
                "A file cannot hold a learned or one-to-many input transform. Pickle the model, or "
                "keep its state_dict."
            )
        own, passed, noise = (
            self._synced_parameters(),
            self._layout.passed(self),
            self.likelihood.noise_covar,
        )
        covered = {id(value) for module in passed.values() for value in module.parameters()}
        if not covered >= set(map(id, self._layout.others(self).values())):
            raise ValueError(
                "The model has parameters that were added after it was built, and a file would "
                "lose them. Pass modules to the constructor, or pickle the model."
            )
        state = self._state(own)
        state = replace(state, values={name: state.values[name] for name in own.named})
        knots = [noise.knots, noise.knot_weights] if noise.kind == "latent" else None
        box = None if self._warp is None else [self._warp.lower, self._warp.width]
        options = asdict(self.options)
        options |= {"noise_covar_module": "linked"} if "noise_ratio" in own.named else {}
        fit = ExactParts(
            state,
            passed,
            self._default_transforms,
            self._layout.initial_values,
            knots,
            box,
            self.calibration,
        )
        return ModelParts(self._builtin.__name__, options, self.training_data, fit)

    @classmethod
    def from_parts(cls, parts: ModelParts) -> Self:
        """The inverse of `parts`."""
        options: dict[str, Any] = parts.options | {"outcome_transform": None}
        later = parts.fit.modules
        # Modules are put in afterwards, as the user may have done, unless others depend on them.
        if options["warp"] or "noise_covar_module" in options:
            options |= later | (
                {"kernel": None, "isotropic": False} if "covar_module" in later else {}
            )
            later = {}
        model = cls(parts.data.used, input_transform=parts.data.transforms.inputs, **options)
        for slot, module in later.items():
            owner, _, name = modules.SLOTS[slot][0].rpartition(".")
            setattr(model.get_submodule(owner), name, module)
        return model._resume(parts.data, parts.fit)

    def _resume(self, data: TrainingData, fit: ExactParts) -> Self:
        self._set_data(data)
        if fit.knots is not None:
            latents = data.given.means.new_tensor(fit.state.values["latents"])
            self.likelihood.noise_covar.set_knots(*fit.knots, latents)
        self._synced_parameters()
        self._switch({name: name in fit.state.values for name in self._choices})
        if fit.warp_box is not None:
            self._warp.lower, self._warp.width = fit.warp_box
        if fit.calibration is not None:
            self.calibration = fit.calibration
        own = self._synced_parameters()
        own.set_priors(self._problem().priors)
        own.assign(fit.state.values)
        for name in fit.state.fixed:
            own.named[name].requires_grad_(False)
        self._last_fit, self._default_transforms = fit.state, fit.default_transforms
        self._layout.initial_values = fit.initial_values
        return self.eval()
