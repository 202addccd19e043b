"""Every acquisition function that BoTorch exports, on HetGP and on SingleTaskGP.

The noise is constant and the hyperparameters are equal, so the values must agree.
"""

import inspect

import pytest
import torch
from botorch import acquisition as stock
from botorch.acquisition import multi_objective
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from gpytorch.kernels import RBFKernel, ScaleKernel

from gpytorch_het import HetGP
from tests.helpers import BOUNDS, ROOT, close, points, simulate, tensor

pytestmark = pytest.mark.filterwarnings("ignore")  # BoTorch discourages some of these
X = points(8, seed=3)
Y = torch.stack([simulate(X), 5500 - simulate(X, 1) / 2], dim=-1) / 100
EXPORTED = {
    name: kind
    for module in (stock, multi_objective)
    for name in module.__all__
    if inspect.isclass(kind := getattr(module, name))
    and issubclass(kind, stock.AcquisitionFunction)
    and not inspect.isabstract(kind)
}
# These need another kind of model than SingleTaskGP with a learned noise.
FOR_OTHER_MODELS = {
    "qBayesianActiveLearningByDisagreement": "an ensemble",
    "AnalyticExpectedUtilityOfBestOption": "preferences",
    "LogNoisyExpectedImprovement": "fixed noise",
    "NoisyExpectedImprovement": "fixed noise",
}


def reference(y):
    """With no transforms, which BoTorch's entropy searches misread."""
    kernel = ScaleKernel(RBFKernel(ard_num_dims=2))
    model = SingleTaskGP(X, y[:, None], covar_module=kernel, outcome_transform=None)
    kernel.base_kernel.lengthscale, kernel.outputscale = 0.4 * BOUNDS.diff(dim=0), 1.5 * y.var()
    model.likelihood.noise, model.mean_module.constant = 0.05 * y.var(), y.mean()
    return model


def pair(outputs):
    unit, Y_used = Normalize(2, bounds=BOUNDS), Y[:, :outputs]
    theirs = [reference(y) for y in Y_used.T]
    ours = HetGP(X, Y_used, input_transform=unit, kernel="gaussian", robust=False)
    for model, y in zip(getattr(ours, "models", [ours]), Y_used.T, strict=True):
        model.fix(lengthscale=0.4 * BOUNDS.diff(dim=0), outputscale=1.5 * y.var(), mean=y.mean())
        model.fix(noise=0.05 * y.var(), noise_outputscale=1e-14)
    return ours.eval(), (ModelListGP(*theirs) if outputs > 1 else theirs[0]).eval()


def value(name, model):
    torch.manual_seed(0)
    kind, count = EXPORTED[name], model.num_outputs
    reference = Y.amin(dim=0) - 1
    known = {
        "model": model,
        "pref_model": model,
        "best_f": Y[:, 0].max(),
        "beta": 2.0,
        "objective": stock.IdentityMCObjective(),
        "X_baseline": X,
        "X_observed": X,
        "candidate_set": points(20),
        "mc_points": points(9),
        "ref_point": reference.tolist() if "Knowledge" not in name else reference,
        "partitioning": FastNondominatedPartitioning(reference, Y),
        "objective_index": 0,
        "constraints": {1: (None, 29.0)},
        "target_fidelities": {1: 1000.5},
        "batch_sizes": [1],
        "acq_function": stock.qExpectedImprovement(model, 40.0) if count == 1 else None,
        "d": 2,
        "columns": [1],
        "values": [1000.2],
        "proximal_weights": tensor([40, 0.25]),
        "prior_module": lambda x: x[..., 0].abs() + 1,
    }
    parameters = inspect.signature(kind).parameters
    options = {n: known[n] for n, p in parameters.items() if p.default is p.empty and n in known}
    options |= (
        {"num_fantasies": [2] if "Step" in name else 2} if "num_fantasies" in parameters else {}
    )
    if name == "qNegIntegratedPosteriorVariance":
        options["sampler"] = SobolQMCNormalSampler(torch.Size([1]))
    options |= {"transformed_weighting": False} if "Proximal" in name else {}
    criterion = kind(**options)
    q = 2 if "Pairwise" in name or "BestOption" in name else 1
    q = (
        criterion.get_augmented_q_batch_size(q)
        if hasattr(criterion, "get_augmented_q_batch_size")
        else q
    )
    return criterion(points(3, q, seed=5)[..., : 1 if "Fixed" in name else 2]).detach()


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPORTED)
def test_the_values_agree(name, monkeypatch):
    monkeypatch.setattr(
        multi_objective.logei, "_try_load_fused_kernel", lambda: None
    )  # compiles C++
    has_several = name in multi_objective.__all__ or name == "ConstrainedExpectedImprovement"
    ours, theirs = pair(2 if has_several else 1)
    if name in FOR_OTHER_MODELS:
        for model in (ours, theirs):
            with pytest.raises((UnsupportedError, AttributeError, RuntimeError, ValueError)):
                value(name, model)
        assert name in (ROOT / "docs/botorch.md").read_text(encoding="utf-8")
    else:
        close(value(name, ours), value(name, theirs), 1e-3 if "Entropy" in name else 1e-5)
