"""Seeded data for ``same_results.py``, far from unit scale, and what is read from a model."""

import numpy as np
import pandas as pd
import torch

import gpytorch_het as het
from gpytorch_het import diagnostics

BOUNDS = torch.tensor([[20.0, -3.0], [80.0, -2.0]], dtype=torch.float64)


def points(count, seed=1):
    return torch.lerp(*BOUNDS, torch.tensor(np.random.default_rng(seed).random((count, 2))))


def on_unit_square(X):
    return ((torch.as_tensor(X) - BOUNDS[0]) / (BOUNDS[1] - BOUNDS[0])).unbind(-1)


def true_mean(X):
    u, v = on_unit_square(X)
    return 5000 + 300 * torch.sin(5 * u) + 200 * torch.cos(4 * v) * u


def normals(count, seed):
    return torch.tensor(np.random.default_rng(seed).standard_normal(count))


def measure(X, seed=0):
    return true_mean(X) + (10 + 70 * on_unit_square(X)[0] ** 2) * normals(len(X), seed)


def runs(sites=20, least=1, most=4, seed=0):
    """Inputs ``(N, 2)`` and outputs ``(N,)``, with the replicates in random order."""
    random = np.random.default_rng(seed + 100)
    rows = np.repeat(np.arange(sites), random.integers(least, most + 1, sites))
    X = points(sites, seed + 200)[random.permutation(rows)]
    return X, measure(X, seed)


def steep_runs():
    """Runs for which the fit chooses a warp."""
    X = points(40, 5).repeat(2, 1)
    u, v = on_unit_square(X)
    return X, 5000 + 300 * torch.sin(3 * (u + 0.01).log()) + 50 * v + 10 * normals(80, 5)


def positive_runs():
    X, Y = runs()
    return X, 40 * ((Y - 5000) / 250).exp()


def table(count=48, seed=0):
    """Runs with a number, a category, a flag and a date."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "temp": random.integers(4, 17, count) * 5.0,
            "solvent": np.resize(["water", "oil", "wax"], count),
            "stirred": np.resize([True, False], count),
            "day": pd.Timestamp("2026-03-01") + pd.to_timedelta(random.integers(0, 9, count), "D"),
        }
    )
    mean = 900 + 8 * frame.temp + 90 * (frame.solvent == "wax") + 3 * frame.day.dt.day
    return frame.assign(toughness=random.normal(mean, np.where(frame.solvent == "oil", 60, 10)))


def predicted(prediction):
    lower, upper = prediction.interval(0.9)
    return {
        "mean": prediction.mean,
        "variance": prediction.variance,
        "noise": prediction.noise,
        "interval": (lower, upper),
        "latent_interval": prediction.interval(latent=True),
        "log_prob": prediction.log_prob(0.3 * lower + 0.7 * upper),
        "sample": prediction.sample(3, seed=0),
    }


def readings(model, at=None):
    at = points(6) if at is None else at
    found = {"hyperparameters": model.hyperparameters, "noise_at": model.noise(at)}
    return found | predicted(model.predict(at))


def reloaded(saved):
    saved.save("saved.npz")
    return het.load("saved.npz")


def life_of(model, X, Y, Yvar=None):
    """Readings after a fit to all but four runs, on loading, and after two updates."""

    def part(rows):
        return [each[rows] for each in (X, Y, Yvar) if each is not None]

    model = model(*part(slice(-4))).fit()
    at = torch.cat([X[:2], torch.lerp(X[2:6], X[6:10], 0.4)])
    found = {"fitted": readings(model, at), "converged": model.converged}
    found["leave_one_out"] = predicted(diagnostics.leave_one_out(model))
    found["log_likelihood"] = diagnostics.log_likelihood(model)
    loaded = reloaded(model)
    found["loaded"] = readings(loaded, at)
    found["loaded_and_updated"] = readings(loaded.update(*part(slice(-4, -2)), refit=False), at)
    found["updated"] = readings(model.update(*part(slice(-4, -2)), refit=False), at)
    found["refitted"] = readings(model.update(*part(slice(-2, None))), at)
    return found
