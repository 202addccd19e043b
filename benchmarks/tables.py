"""The list of all tables.

The table ``large.growth`` is ``TABLES["growth"]`` in ``large.py``: a header, and a function that
gives the rows. That function may take the data folders ``cases`` and ``tables``.
"""

from typing import NamedTuple


class Table(NamedTuple):
    """One table of the pages.

    Attributes:
        name: Its module, a dot, and its key in that module's ``TABLES``.
        minutes: Its expected cost: of one core, or of the whole machine if it is timed. A piece
            that tables share counts for the first of them.
        is_timed: Whether it measures time, and so must run alone.
        needs: A module that not every environment has.
    """

    name: str
    minutes: float
    is_timed: bool = False
    needs: str = ""

    @property
    def module(self):
        return self.name.partition(".")[0]

    @property
    def key(self):
        return self.name.partition(".")[2]


TABLES = (
    # Comparisons with peers
    Table("lab_tables.sites_50", 1),
    Table("lab_tables.sites_300", 1),
    Table("real_data.peers", 2.8),
    Table("accuracy.papers", 1),
    Table("large.peers", 1),
    Table("campaigns.batches", 7, needs="matplotlib"),
    Table("noise_goals.regret", 6.7),
    Table("campaigns.fixed", 5.9),
    Table("campaigns.single", 15.3),
    Table("campaigns.tuning", 2.5),
    Table("screens.regret", 8.7),
    Table("hypervolume.shares", 2.6),
    Table("simulators.means", 1, needs="simopt"),
    # Ablations
    Table("real_data.additions", 1),
    Table("accuracy.student", 1),
    Table("lab_tables.averaging", 1),
    Table("few_runs.averaging", 1),
    Table("few_runs.best", 1),
    Table("few_runs.held", 1),
    Table("screening.found", 1),
    Table("screening.false_alarms", 1),
    Table("screening.passes", 1),
    Table("large.switch", 1),
    Table("local.paper", 1),
    Table("stochastic_kriging.errors", 1),
    Table("sequential.predict", 1),
    Table("noise_goals.constant_noise", 0.6),
    Table("common_seeds.regret", 1),
    Table("failures.regret", 1),
    Table("another_batch.verdicts", 1),
    Table("descriptors.solvents", 1),
    Table("descriptors.perovskites", 1),
    Table("spaces.shared", 1),
    Table("spaces.mixture", 1),
    Table("spaces.earlier", 1),
    Table("records.sheets", 1),
    Table("recognition.code_pages", 1),
    Table("recognition.mixtures", 1),
    # Timings
    Table("speed.peers", 15, is_timed=True, needs="hetgpy"),
    Table("speed.growth", 2, is_timed=True),
    Table("speed.ratios", 3, is_timed=True),
    Table("waiting.first_fit", 1, is_timed=True),
    Table("waiting.planning", 3, is_timed=True, needs="simopt"),
    Table("asking.seconds", 0.6, is_timed=True),
    Table("spaces.seconds", 0.5, is_timed=True),
    Table("optimizers.seconds", 0.7, is_timed=True),
    Table("large.seconds", 1.7, is_timed=True, needs="gpboost"),
    Table("large.growth", 4, is_timed=True),
    Table("local.lagp", 0.3, is_timed=True),
    Table("local.million", 0.4, is_timed=True),
    Table("clustered.examples", 1.4, is_timed=True),
    Table("clustered.growth", 0.8, is_timed=True),
)


def select(names):
    """The tables with these names or in these modules, in the order given; by default, all."""
    chosen = []
    for name in names:
        found = [table for table in TABLES if name in (table.name, table.module)]
        if not found:
            known = ", ".join(table.name for table in TABLES)
            raise ValueError(f"There is no table {name}. The tables are {known}.")
        chosen += found
    return list(dict.fromkeys(chosen or TABLES))
