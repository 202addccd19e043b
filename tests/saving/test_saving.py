import copy
import os
import pickle

import gpytorch
import numpy as np
import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP
from botorch.models.transforms import ChainedOutcomeTransform, Log, Normalize, Standardize
from botorch.models.transforms.input import ChainedInputTransform, FilterFeatures, Log10
from botorch.models.utils import gpytorch_modules as botorch_kernels
from gpytorch import kernels

import gpytorch_het as het
from gpytorch_het.problems import Bumps
from gpytorch_het.saving import archive
from tests.helpers import BOUNDS, DenseGP, close, points, runs, simulate, true_noise

X, Y = runs(10, fewest=2)
EXACT = [het.HetGP, het.HomGP, het.HetTP, het.HomTP, het.StochasticKriging]
OPTIONS = {
    "warp": lambda: {"warp": True, "kernel": "matern32", "ordinary_kriging": True},
    "joint": lambda: {"objective": "joint", "isotropic": True},
    "linked": lambda: {"noise_covar_module": "linked", "warp": True},
    "reports": lambda: {"train_Yvar": true_noise(X)},
    "no transforms": lambda: {"input_transform": None, "outcome_transform": None},
    "chains": lambda: {
        "input_transform": ChainedInputTransform(log=Log10([1]), unit=Normalize(2)),
        "outcome_transform": ChainedOutcomeTransform(log=Log(), unit=Standardize(1)),
    },
    "botorch kernels": lambda: {
        "covar_module": botorch_kernels.get_covar_module_with_dim_scaled_prior(2),
        "noise_covar_module": botorch_kernels.get_matern_kernel_with_gamma_prior(2),
        "input_transform": Normalize(2, bounds=BOUNDS),
    },
    "fewer columns": lambda: {"input_transform": FilterFeatures(torch.tensor([0]))},
    "composite": lambda: {
        "covar_module": kernels.ScaleKernel(kernels.RQKernel(active_dims=[0]) * het.ProductKernel())
        + kernels.MaternKernel(1.5),
        "mean_module": gpytorch.means.LinearMean(2),
        "warp": True,
    },
}


def readings(model):
    found = model.predict(points(5))
    return torch.stack([found.mean, found.variance, found.noise, *found.interval()])


def assert_same(first, second, rtol=1e-10):
    assert type(first) is type(second)
    for actual, expected in zip(readings(first), readings(second), strict=True):
        close(actual, expected, rtol)


def round_trip(saved, tmp_path, **modules):
    saved.save(tmp_path / "saved")
    assert [path.name for path in tmp_path.iterdir()] == ["saved"]
    return het.load(tmp_path / "saved", **modules)


@pytest.mark.slow
@pytest.mark.parametrize("kind", EXACT)
def test_every_way_of_copying_a_model(kind, tmp_path):
    model = (
        kind(X, Y).fix(mean=5000).fit().update(points(1).repeat(2, 1), [5000, 5050], refit=False)
    )
    blank = kind(model.replicates)
    blank.load_state_dict(model.state_dict())
    assert_same(blank, model)
    twins = [round_trip(model, tmp_path), copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
    for twin in twins:
        assert_same(twin, model)
        assert str(twin) == str(model)
    model.update(X, Y + 9)
    for twin in twins:
        assert_same(twin.update(X, Y + 9), model, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIONS)
def test_options_and_modules_are_saved(name, tmp_path):
    model = het.HetGP(X, Y, **OPTIONS[name]()).fit()
    state = torch.get_rng_state()
    loaded = round_trip(model, tmp_path)
    assert torch.equal(state, torch.get_rng_state())
    assert_same(loaded, model)
    new = (X[:3], Y[:3], true_noise(X[:3]) if name == "reports" else None)
    assert_same(loaded.update(*new), model.update(*new), 1e-5)


class OwnKernel(kernels.RBFKernel):
    pass


@pytest.mark.slow
def test_a_module_of_the_users_own_class_is_passed_to_load(tmp_path):
    model = het.HetGP(X, Y, covar_module=OwnKernel(ard_num_dims=2)).fit()
    with pytest.raises(ValueError, match=r"load\(path, covar_module=module\)"):
        round_trip(model, tmp_path)
    with pytest.raises(ValueError, match="not built like"):
        round_trip(model, tmp_path, covar_module=OwnKernel())
    assert_same(round_trip(model, tmp_path, covar_module=OwnKernel(ard_num_dims=2)), model)


def test_the_file_grows_linearly(tmp_path):
    model = het.HetGP(points(500), simulate(points(500)))
    model.posterior(X)
    model.save(tmp_path / "saved")
    assert (tmp_path / "saved").stat().st_size < 500 * 8 * 20


@pytest.mark.slow
@pytest.mark.parametrize("finished", [0, 13])
@pytest.mark.parametrize(
    "options", [{}, {"horizon": "target", "target_ratio": 0.3, "model_class": het.HetTP}], ids=str
)
def test_a_design_resumes_with_the_same_proposals(finished, options, tmp_path):
    design = het.SequentialDesign([0, 1], seed=4, **options)
    if finished:
        design.run(Bumps(0), finished)
    design.ask(2)
    twins = [
        round_trip(design, tmp_path),
        copy.deepcopy(design),
        pickle.loads(pickle.dumps(design)),
    ]
    expected = design.run(Bumps(1), max(finished, 10) + 2).history.X
    for twin in twins:
        assert torch.equal(twin.run(Bumps(1), len(expected)).history.X, expected)


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def fail(file, **arrays):
        file.write(b"half")
        raise OSError("disk full")

    model = het.HomGP(X, Y).fit()
    model.save(tmp_path / "saved")
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        het.HetGP(X, Y).save(tmp_path / "saved")
    assert [path.name for path in tmp_path.iterdir()] == ["saved"]
    assert_same(het.load(tmp_path / "saved"), model)


class Planted:
    def __reduce__(self):
        return pytest.fail, ("code from the file was run",)


def test_bad_files(tmp_path, monkeypatch):
    path, model = tmp_path / "saved.npz", het.HomGP(X, Y)
    model.save(path)
    whole = path.read_bytes()
    flipped = whole.replace(model.replicates.means.numpy().tobytes()[:8], b"12345678")
    for write in (
        lambda: path.write_bytes(whole[: len(whole) // 2]),
        lambda: path.write_bytes(flipped),
        lambda: path.write_bytes(b""),
        lambda: path.write_bytes(pickle.dumps(Planted())),
        lambda: torch.save(model.state_dict(), path),
        lambda: np.savez(path, manifest=np.array([Planted()])),
    ):
        write()
        with pytest.raises(ValueError, match="not a whole gpytorch_het file"):
            het.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(archive, "VERSION", 99)
        model.save(path)
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
        het.load(path)


@pytest.mark.parametrize("sites", [10, 14])
def test_a_state_dict_from_other_data_never_mixes_silently(sites):
    other_X, other_Y = runs(sites, fewest=2, seed=5)
    # With the donor's mean far from these runs, the latents would have several optima.
    donor, model = het.HetGP(other_X, 3 * other_Y - 10000).fit(), het.HetGP(X, Y)
    with pytest.warns(UserWarning, match="comes from other data"):
        model.load_state_dict(donor.state_dict())
    close(model.hyperparameters["outputscale"], donor.hyperparameters["outputscale"])
    close(model.predict(X).mean, DenseGP.like(model, X, Y).posterior(X)[0])
    own = {name: value for name, value in model.hyperparameters.items() if name != "latents"}
    close(model.noise(X), het.HetGP(X, Y).fix(**own).fit().noise(X), 0.03)


def test_a_state_dict_of_another_kind_changes_nothing():
    model = het.HetGP(X, Y).fit()
    before = copy.deepcopy(model)
    with pytest.raises(RuntimeError, match="another kind of model"):
        model.load_state_dict(het.HomGP(X, 2 * Y).state_dict())
    assert_same(model, before)


def test_state_dicts_of_lists_and_mlls():
    model = het.HetGP(X, Y).fit()
    for wrap in (ModelListGP, lambda m: gpytorch.ExactMarginalLogLikelihood(m.likelihood, m)):
        blank = het.HetGP(X.flip(0), Y.flip(0))
        wrap(blank).load_state_dict(wrap(model).state_dict())
        assert_same(blank, model)


def replace_kernel(model):
    model.covar_module = kernels.ScaleKernel(kernels.MaternKernel(0.5, ard_num_dims=2))


def replace_base_kernel(model):
    model.covar_module.base_kernel = kernels.RBFKernel()


def replace_noise_kernel(model):
    model.likelihood.noise_covar.covar_module = kernels.ScaleKernel(kernels.RQKernel())


def replace_mean(model):
    model.mean_module = gpytorch.means.LinearMean(2)


def drop_a_column(model):
    model.covar_module = kernels.ScaleKernel(kernels.RBFKernel())
    model.covar_module.active_dims = torch.tensor([0])


@pytest.mark.slow
@pytest.mark.parametrize("kind", [het.HetGP, het.StochasticKriging])
@pytest.mark.parametrize(
    "change",
    [replace_kernel, replace_base_kernel, replace_noise_kernel, replace_mean, drop_a_column],
)
def test_a_module_changed_after_the_fit_is_fitted_and_saved(kind, change, tmp_path):
    model = kind(X, Y, kernel="matern32").fit()
    before = readings(model)
    change(model)
    assert not torch.allclose(readings(model.fit()), before)
    assert_same(round_trip(model, tmp_path), model)


def test_the_kernels_of_a_warped_model_cannot_be_replaced():
    model = het.HetGP(X, Y, warp=True)
    replace_kernel(model)
    with pytest.raises(UnsupportedError, match="Pass covar_module"):
        model.fit()


def test_a_module_that_would_predict_otherwise_is_refused(tmp_path):
    class Rough(kernels.MaternKernel):
        pass

    model = het.HomGP(X, Y, covar_module=Rough(0.5)).fit()
    with pytest.raises(ValueError, match="not built like"):
        round_trip(model, tmp_path, covar_module=Rough(2.5))


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such permissions")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_again_keeps_the_permissions(mode, tmp_path):
    model, path = het.HomGP(X, Y), tmp_path / "saved"
    model.save(path)
    path.chmod(mode)
    model.save(path)
    assert path.stat().st_mode & 0o777 == mode


@pytest.mark.parametrize("kind", EXACT)
def test_every_model_warns_of_a_state_dict_from_other_data(kind):
    with pytest.warns(UserWarning, match="comes from other data"):
        kind(X, 100 * Y).load_state_dict(kind(X, Y).state_dict())
