"""How long a user waits: for the first fit in a process, and for a long campaign's planning."""

import os
import tempfile
from unittest import mock

from benchmarks.common import in_fresh_process, peak_gigabytes, read_case, timed

# Up to each number of runs, the size of a batch.
STAGES = {200: 10, 1000: 50, 10_000: 50}
LONG_CAMPAIGNS = ("SAN-1", "SSCONT-1")


def import_and_fit_twice(split):
    """The seconds of the import, of the first fit and of the second."""

    def load():
        from gpytorch_het import HetGP

        return HetGP

    import_seconds, model_class = timed(load)
    fits = [timed(lambda: model_class(split.train_X, split.train_Y).fit())[0] for _ in range(2)]
    return import_seconds, *fits


def first_fit_rows(cases):
    """An empty cache of compiled loops stands for a new installation."""
    for name in ("motorcycle", "yacht"):
        split = read_case(cases, name)[0]
        with (
            tempfile.TemporaryDirectory() as cache,
            mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache),
        ):
            new, later = (in_fresh_process(import_and_fit_twice, split) for _ in range(2))
        firsts = (f"{first:.2g} ({first / second:.1f})" for _, first, second in (new, later))
        yield f"`{name}`", split.train_X.shape[1], f"{later[0]:.2g}", *firsts, f"{later[2]:.2g}"


def campaign(name, budget):
    """The seconds outside the simulator and the peak memory so far, at each stage."""
    from benchmarks.simulators import Simulator
    from gpytorch_het import SequentialDesign

    simulator, simulating = Simulator(name), []

    def simulate(X, seeds):
        seconds, Y = timed(lambda: simulator(X, seeds))
        simulating.append(seconds)
        return Y

    # A short campaign first, so that the compiled loops are loaded.
    SequentialDesign(simulator.bounds, simulator.goal, seed=1).run(simulator, 100, q=20)
    design, total, found = SequentialDesign(simulator.bounds, simulator.goal, seed=0), 0, {}
    for runs, q in STAGES.items():
        if runs <= budget:
            total += timed(lambda runs=runs, q=q: design.run(simulate, runs, q=q))[0]
            found[runs] = total - sum(simulating), peak_gigabytes()
    return simulator.bounds.shape[1], found


def planning_rows():
    from benchmarks.simulators import TUNED

    for name in TUNED:
        inputs, found = in_fresh_process(campaign, name, 10_000 if name in LONG_CAMPAIGNS else 1000)
        cells = {runs: "{:.1f} / {:.2f}".format(*figures) for runs, figures in found.items()}
        ratio = f"{found[10_000][0] / found[1000][0]:.1f}" if 10_000 in found else ""
        yield f"`{name}`", inputs, cells[1000], cells.get(10_000, ""), ratio


FIRST_FITS = ["First fit after installing", "First fit in a later process", "Second fit"]
TABLES = {
    "first_fit": (["Seconds (over the second)", "Inputs", "Import", *FIRST_FITS], first_fit_rows),
    "planning": (
        ["Seconds / peak GB", "Inputs", "1,000 runs", "10,000 runs", "Ratio"],
        planning_rows,
    ),
}
