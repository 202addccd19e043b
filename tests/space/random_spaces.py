"""Random spaces with every kind of input and constraint, and a plain check of their runs."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from hypothesis import strategies as st

from gpytorch_het import AtMost, Choice, Levels, Range

DOSES = [0, 1, 5, 10]
SOLVENTS = pd.DataFrame(
    {"polarity": [1.0, 0.65, 0.1, 0.76, 0.2], "boils": [100, 78, 111, 65, 66]},
    index=["water", "ethanol", "toluene", "methanol", "THF"],
)
OPTIONAL = {
    "dose": Levels(DOSES),
    "rate": Levels([0.001, 0.03, 2.5], log=True, only_if={"catalyst": ["none", "Ni"]}),
    "solvent": Choice(SOLVENTS),
    "loading": Range(0.1, 5, only_if={"catalyst": ["Pd", "Ni"]}),
    "ligand": Choice([1, 2, 3], only_if={"catalyst": "Pd"}),
    "dried": Choice([True, False], only_if={"catalyst": "Ni"}),
    "excess": Range(1, 4, step=1, only_if={"ligand": [2, 3]}),
    "until": Range("2026-03-01", "2026-03-09", step=1, only_if={"catalyst": "Ni"}),
}
RULES = {
    "none": None,
    "combination": lambda runs: ~((runs.catalyst == "Ni") & (runs.temp > 40)),
    "nonlinear": lambda runs: runs.temp * (0.2 + runs.x0) < 25,
}


@dataclass
class Space:
    """The choices that make a space. ``most`` of the ``size`` ingredients add up to 1."""

    optional: list[str]
    size: int
    most: int
    step: float | None
    needs_binder: bool
    has_budget: bool
    rule: str

    @property
    def ingredients(self):
        return [f"x{j}" for j in range(self.size)]

    @property
    def budget(self):
        weights = {"temp": 0.1, "dose": 1, "loading": 2}
        return {name: each for name, each in weights.items() if name in ["temp", *self.optional]}

    def arguments(self):
        inputs = {name: OPTIONAL[name] for name in self.optional}
        inputs |= {"catalyst": Choice(["none", "Pd", "Ni"]), "temp": (20, 80)}
        inputs |= dict.fromkeys(self.ingredients, Range(0, 1, step=self.step))
        constraints = [(dict.fromkeys(self.ingredients, 1), "==", 1)]
        constraints += [AtMost(self.most, self.ingredients)]
        constraints += [({"x1": 1, "x2": 1}, ">=", 0.3)] * self.needs_binder
        constraints += [(self.budget, "<=", 12)] * self.has_budget
        return {"bounds": inputs, "constraints": constraints, "allow": RULES[self.rule]}

    def check(self, runs):
        """Assert that each run is feasible, without the package's own code."""
        amounts = runs[self.ingredients].to_numpy(dtype=float)
        assert np.allclose(amounts.sum(axis=1), 1, rtol=0, atol=1e-9)
        assert amounts.min() >= 0
        assert (amounts != 0).sum(axis=1).max() <= self.most
        assert self.step is None or np.allclose(amounts / self.step, (amounts / self.step).round())
        assert not self.needs_binder or (runs.x1 + runs.x2 >= 0.3 - 1e-9).all()
        spent = runs[list(self.budget)].fillna(0) @ pd.Series(self.budget)
        assert not self.has_budget or (spent <= 12 + 1e-9).all()
        assert self.rule == "none" or RULES[self.rule](runs).all()
        assert runs.temp.between(20, 80).all()
        assert runs.catalyst.isin(["none", "Pd", "Ni"]).all()

        always, catalyst = runs.temp > 0, runs.catalyst
        expected = {
            "dose": (always, lambda each: each.isin(DOSES)),
            "rate": (catalyst != "Pd", lambda each: each.isin([0.001, 0.03, 2.5])),
            "solvent": (always, lambda each: each.isin(SOLVENTS.index)),
            "loading": (catalyst != "none", lambda each: each.between(0.1, 5)),
            "ligand": (catalyst == "Pd", lambda each: each.isin([1, 2, 3])),
            "dried": (catalyst == "Ni", lambda each: each.isin([True, False])),
            "excess": (runs.get("ligand", ~always).isin([2, 3]), lambda x: x.isin([1, 2, 3, 4])),
            "until": (catalyst == "Ni", lambda each: pd.to_datetime(each).dt.day.between(1, 9)),
        }
        for name in self.optional:
            is_active, is_valid = expected[name]
            assert (runs[name].notna() == is_active).all(), name
            assert is_valid(runs[name][is_active]).all(), name

    def measure(self, runs, random):
        """Two outputs far from unit scale. Hot runs with nickel fail."""
        mean = 5e3 + 40 * runs.temp * (runs.x0 + 0.5 * runs.x1) + 300 * (runs.catalyst == "Pd")
        y = mean + (20 + runs.temp) * random.standard_normal(len(runs))
        cost = runs.temp / 10 + 3 * runs.x0 + 0.1 * random.standard_normal(len(runs))
        has_failed = (runs.catalyst == "Ni") & (runs.temp > 65)
        return runs.assign(y=y.mask(has_failed), cost=cost.mask(has_failed))


@st.composite
def spaces(draw):
    optional = draw(st.permutations(list(OPTIONAL)))[: draw(st.integers(0, len(OPTIONAL)))]
    if "excess" in optional and "ligand" not in optional:
        optional.append("ligand")
    size = draw(st.integers(3, 8))
    return Space(
        optional,
        size,
        most=draw(st.integers(1, size)),
        step=draw(st.sampled_from([None, 0.05, 0.25])),
        needs_binder=draw(st.booleans()),
        has_budget=draw(st.booleans()),
        rule=draw(st.sampled_from(list(RULES))),
    )
