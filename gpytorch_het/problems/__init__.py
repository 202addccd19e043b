"""Data and simulators to try the models on."""

from importlib import resources
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.space.inputs import Choice, Range
from gpytorch_het.tables.table import Table
from gpytorch_het.validation.arguments import ArrayLike, Seed, as_bounds, as_inputs, name_rows

__all__ = ["SIR", "Bumps", "Coating", "motorcycle"]

_SOLVENTS = ("water", "ethanol", "toluene")


def motorcycle() -> tuple[Tensor, Tensor]:
    """Return times in ms, ``(133, 1)``, and head accelerations in g, ``(133,)``, in crash tests.

    The data are from Schmidt, Mattern and Schüler (1981), as printed in Silverman (1985).
    """
    with resources.files(__name__).joinpath("motorcycle.csv").open() as file:
        table = torch.from_numpy(np.loadtxt(file, delimiter=","))
    return table[:, :1].clone(), table[:, 1].clone()


class _Simulator:
    """The base class of the simulators, each of which has a random stream of its own."""

    def __init__(self, seed: Seed) -> None:
        self._random = np.random.default_rng(seed)

    def __getstate__(self) -> dict[str, object]:
        # A copy that is sent to another process must not repeat this one's draws.
        return {**vars(self), "_random": self._random.spawn(1)[0]}


class SIR(_Simulator):
    """A stochastic epidemic (Binois, Gramacy and Ludkovski 2018, §5.3).

    The inputs are the initial numbers of susceptible and infected people in a population of
    2,000, rounded to whole people. The output is how many more are infected before the outbreak
    ends. Infection and recovery both have rate 0.5.

    Args:
        seed: Starts the simulator's own random stream, which goes on from call to call.

    Attributes:
        bounds: The region of the paper, ``(2, 2)``.
    """

    population = 2000

    def __init__(self, seed: Seed = None) -> None:
        super().__init__(seed)
        self.bounds = as_bounds([[1200, 0], [1800, 200]])

    def __call__(self, X: ArrayLike) -> Tensor:
        """Return one run for each row of ``X``: ``(m, 2)`` to ``(m,)``."""
        inputs = as_inputs(X, "X", 2).detach().round()
        bad = (inputs < 0).any(dim=-1) | (inputs.sum(dim=-1) > self.population)
        if bad.any():
            raise ValueError(
                f"X must count people, at most {self.population} in all; see {name_rows(bad)}."
            )
        susceptible, infected = inputs.cpu().numpy().T.copy()
        initial = susceptible.copy()
        # The final size depends on the order of events only, and the number of recoveries before
        # the next infection is geometric. So each pass handles one infection in every run.
        running = np.flatnonzero((infected > 0) & (susceptible > 0))
        while len(running):
            at_risk = susceptible[running]
            infection_probability = at_risk / (at_risk + self.population)
            recoveries = self._random.geometric(infection_probability) - 1
            infected[running] -= recoveries
            running = running[infected[running] > 0]
            infected[running] += 1
            susceptible[running] -= 1
            running = running[susceptible[running] > 0]
        return torch.from_numpy(initial - susceptible).to(inputs.device)


class Bumps(_Simulator):
    """The 1-D example of the hetGP guide: two peaks on [0, 1], the higher one in more noise.

    Args:
        seed: Starts the simulator's own random stream, which goes on from call to call.

    Attributes:
        bounds: The unit interval, ``(2, 1)``.
    """

    def __init__(self, seed: Seed = None) -> None:
        super().__init__(seed)
        self.bounds = as_bounds([0, 1])

    def mean(self, X: ArrayLike) -> Tensor:
        """Return the true mean: ``(m, 1)`` to ``(m,)``."""
        x = as_inputs(X, "X", 1)[:, 0]
        return 2 * (torch.exp(-30 * (x - 0.25) ** 2) + torch.sin(torch.pi * x**2)) - 2

    def noise(self, X: ArrayLike) -> Tensor:
        """Return the true variance of one run: ``(m, 1)`` to ``(m,)``."""
        x = as_inputs(X, "X", 1)[:, 0]
        return (torch.exp(torch.sin(2 * torch.pi * x)) / 3) ** 2

    def __call__(self, X: ArrayLike) -> Tensor:
        """Return one run for each row of ``X``: ``(m, 1)`` to ``(m,)``."""
        mean = self.mean(X)
        draws = torch.from_numpy(self._random.standard_normal(len(mean))).to(mean)
        return mean + self.noise(X).sqrt() * draws


class Coating(_Simulator):
    """A made-up lab: films cast from a mixture of three parts, of which some do not set.

    Args:
        seed: Starts the simulator's own random stream, which goes on from call to call.

    Attributes:
        space: The inputs by name, for `SequentialDesign`. The three parts are in per cent.
        constraints: The parts sum to 100.
    """

    def __init__(self, seed: Seed = None) -> None:
        super().__init__(seed)
        self.space = {
            "polymer": Range(20, 90, step=5),
            "tubes": Range(0, 60, step=5),
            "flakes": Range(0, 60, step=5),
            "dopant": Range(0.01, 10, log=True),
            "solvent": Choice(list(_SOLVENTS)),
        }
        self.constraints = [({"polymer": 1, "tubes": 1, "flakes": 1}, "==", 100)]

    def mean(self, runs: Any) -> Any:
        """Return the true ``conductivity`` and ``cost`` of each film, if it sets, as a DataFrame.

        The conductivity is in S/cm.
        """
        import pandas

        table = Table(runs)
        tubes, flakes, dopant = (table[name].numbers() for name in ("tubes", "flakes", "dopant"))
        solvent = table["solvent"].codes(list(_SOLVENTS)).astype(int)
        network = np.exp(-(((tubes - 40) / 30) ** 2) - ((flakes - 15) / 35) ** 2)
        doping = 0.4 + 0.6 * np.exp(-((np.log10(dopant) - 0.2 * solvent + 0.3) ** 2) / 0.8)
        conductivity = 20 + 800 * network * doping * np.array([0.6, 1.0, 0.8])[solvent]
        cost = 1 + 0.2 * tubes + 0.04 * flakes + 0.8 * np.sqrt(dopant)
        return pandas.DataFrame({"conductivity": conductivity, "cost": cost}, index=table.index)

    def __call__(self, runs: Any) -> Any:
        """Return one noisy measurement of each row, in a DataFrame like that of `mean`.

        Tubes clump, which makes the conductivity noisy. It is NaN for films of under 35% polymer,
        which do not set, and for one in thirty others.
        """
        outputs = self.mean(runs)
        table = Table(runs)
        noise_sd = 8 + 2.5 * table["tubes"].numbers() * outputs["conductivity"] / 800
        outputs["conductivity"] += noise_sd * self._random.standard_normal(len(outputs))
        outputs["cost"] += 0.1 * self._random.standard_normal(len(outputs))
        does_not_set = table["polymer"].numbers() < 35
        fails_by_chance = self._random.random(len(outputs)) < 1 / 30
        outputs.loc[does_not_set | fails_by_chance, "conductivity"] = np.nan
        return outputs
