"""Calls to hetGPy (``pip install ".[benchmark]"``), with its defaults as in the hetGP guide."""

import contextlib
import io

import numpy as np
import torch
from threadpoolctl import threadpool_limits


@contextlib.contextmanager
def threads(count):
    """Limit every thread pool, torch's included."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        with threadpool_limits(count):
            yield
    finally:
        torch.set_num_threads(before)


def quiet():
    return contextlib.redirect_stdout(io.StringIO())


def hetgpy_fit(X, Y, kernel="Matern5_2"):
    from hetgpy import hetGP

    model = hetGP()
    with quiet():
        model.mle(np.array(X), np.array(Y), covtype=kernel)
    return model


def hetgpy_predict(model, X):
    """The mean and the variance of a new run."""
    found = model.predict(np.asarray(X))
    return found["mean"], found["sd2"] + found["nugs"]


def hetgpy_lookahead(model, horizon, seed=0):
    from hetgpy.IMSE import IMSPE_optim

    with quiet():
        return np.reshape(IMSPE_optim(model, h=horizon, seed=seed)["par"], (1, -1))


def hetgpy_design(simulator, X, Y, budget, horizon):
    """The guide's loop: a Gaussian kernel, an update after each run, a restart after every 25."""
    X, Y = np.array(X), np.array(Y)
    model = hetgpy_fit(X, Y, "Gaussian")
    for step in range(1, budget - len(X) + 1):
        new_X = hetgpy_lookahead(model, horizon, seed=step)
        new_Y = np.array(simulator(new_X))
        X, Y = np.concatenate([X, new_X]), np.concatenate([Y, new_Y])
        with quiet():
            model.update(new_X, new_Y, ginit=model.g * 1.01)
        if step % 25 == 0:
            model = max(model, hetgpy_fit(X, Y, "Gaussian"), key=lambda fit: fit.ll)
    return model
