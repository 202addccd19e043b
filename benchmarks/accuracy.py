"""Held-out NLPD and coverage of the models' defaults on the benchmark cases."""

import numpy as np

from benchmarks.common import parser, print_table, read_case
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


def held_out(kind, splits, **options):
    """Mean NLPD and 95% coverage."""
    scores = [evaluate(kind(*split[:2], **options).fit(), *split[2:]) for split in splits]
    return np.mean([(each.nlpd, each.coverage) for each in scores], axis=0)


def row(folder, name):
    splits, peer = read_case(folder, name), CASES[name]
    nlpd, coverage = held_out(HetGP, splits)
    constant = held_out(HomGP, splits)[0]
    published = "{:.3f} ({:.1%})".format(*held_out(HetGP, splits, **PUBLISHED))
    return name, f"{constant:.3f}", peer, f"{nlpd:.3f}", f"{coverage:.1%}", published


def student_row(folder, name):
    splits = read_case(folder, name)
    kinds = (HomGP, HomTP, HetGP, HetTP)
    return name, *("{:.3f} ({:.1%})".format(*held_out(kind, splits)) for kind in kinds)


if __name__ == "__main__":
    folder = parser(__doc__).parse_args().cases
    header = [
        "Case",
        "HomGP",
        "Best hetGP (stated)",
        "HetGP",
        "Coverage",
        "Published model",
    ]
    print_table(header, (row(folder, name) for name in CASES))
    bayes_factors = (student_row(folder, name) for name in CASES if name.startswith("bayes"))
    print_table(["Case", "HomGP", "HomTP", "HetGP", "HetTP"], bayes_factors)
