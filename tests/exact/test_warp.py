import numpy as np
import torch

from gpytorch_het import HetGP
from tests.helpers import DenseGP, close, correlation, points, runs


def test_a_logarithmic_input_is_learned():
    random = np.random.default_rng(0)
    x, test_x = 1 + 99 * random.random((2, 60)) ** 2
    y = 50 * np.sin(3 * np.log(x)) + random.standard_normal(60)
    plain, warped = (
        np.std(
            HetGP(x, y, warp=warp).fit().predict(test_x).mean.numpy()
            - 50 * np.sin(3 * np.log(test_x))
        )
        for warp in (False, True)
    )
    assert warped < 0.7 * plain


def test_the_warp_stays_near_the_identity_where_it_is_not_needed():
    x = np.linspace(0, 1, 80)
    model = HetGP(x, np.sin(20 * x) + 0.1 * np.random.default_rng(0).standard_normal(80), warp=True)
    grid = torch.linspace(0, 1, 50).double()[:, None]
    close(model.fit().covar_module.warp(grid), grid, 0.08)


def test_predictions_and_updates_equal_the_dense_gp_beyond_the_data():
    (X, Y), new_X = runs(), points(2) + 0.4
    model = HetGP(X, Y, warp=True, average=False).fit()
    model.predict(X)
    model.update(new_X, [5000, 5100], refit=False)
    kernel, values = model.covar_module, model.hyperparameters
    lengthscale = kernel.base_kernel.base_kernel.lengthscale.detach()

    def covariance(*inputs):
        warped = (kernel.warp(model.transform_inputs(torch.as_tensor(x))).detach() for x in inputs)
        return values["outputscale"].item() * correlation("matern52", *warped, lengthscale)

    X, Y = torch.cat([X, new_X]), np.r_[Y, 5000, 5100]
    test_X = torch.cat([points(3) - 0.5, *(end[None] for end in X.aminmax(dim=0))])
    mean, matrix = DenseGP(covariance, values["mean"], X, Y, model.noise(X)).posterior(test_X)
    close(model.predict(test_X).mean, mean)
    close(model.predict(test_X).variance, matrix.diagonal())
    assert torch.autograd.gradcheck(
        lambda x: model.predict(x).total_variance, test_X.requires_grad_(), atol=1e-2
    )
