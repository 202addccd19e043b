"""Held-out NLPD and coverage of the models' defaults on the benchmark cases."""

from functools import partial

import numpy as np

from benchmarks.common import read_case
from benchmarks.pieces import grid
from benchmarks.real_data import PUBLISHED
from gpytorch_het import HetGP, HetTP, HomGP, HomTP
from gpytorch_het.diagnostics import evaluate

# The best NLPD of R's hetGP 1.1.9 and hetGPy 1.0.6 on the same splits.
CASES = {
    "motorcycle": 4.236,
    "bayes_factor_1d": 1.605,
    "bayes_factor_2d": 1.318,
    "branin": 2.269,
    "tiny": 0.911,
    "sir": -1.494,
}
PAPERS_ATO_SCORE = 3.396
MODELS = {
    "HetGP": HetGP,
    "Published model": partial(HetGP, **PUBLISHED),
    "HomGP": HomGP,
    "HomTP": HomTP,
    "HetTP": HetTP,
}


def held_out(name, label, cases):
    """The mean NLPD and 95% coverage over the case's splits."""
    splits = read_case(cases, name)
    scores = [evaluate(MODELS[label](*split[:2]).fit(), *split[2:]) for split in splits]
    return np.mean([(each.nlpd, each.coverage) for each in scores], axis=0)


def score_rows(names, labels, cases):
    for name, found in zip(names, grid(held_out, names, labels, cases=cases), strict=True):
        yield f"`{name}`", *(f"{nlpd:.3f} ({coverage:.1%})" for nlpd, coverage in found)


def paper_rows(cases):
    for row, stated in zip(score_rows(CASES, GAUSSIAN, cases), CASES.values(), strict=True):
        yield *row, stated


def ato_scores(label, cases):
    """The score and the coverage, by which the paper judges this case."""
    (split,) = read_case(cases, "ato")
    found = evaluate(MODELS[label](*split[:2]).fit(), *split[2:])
    return found.score, found.coverage


def ato_rows(cases):
    found = grid(ato_scores, GAUSSIAN, cases=cases)
    yield "`ato`", *(f"{score:.3f} ({coverage:.1%})" for score, coverage in found), PAPERS_ATO_SCORE


GAUSSIAN = ("HetGP", "Published model", "HomGP")
PAIRS = ("HomGP", "HomTP", "HetGP", "HetTP")
TABLES = {
    "papers": (["NLPD (coverage)", *GAUSSIAN, "Best hetGP (stated)"], paper_rows),
    "ato": (["Score (coverage)", *GAUSSIAN, "The paper's fit (stated)"], ato_rows),
    "student": (
        ["NLPD (coverage)", *PAIRS],
        partial(score_rows, ["bayes_factor_1d", "bayes_factor_2d"], PAIRS),
    ),
}
