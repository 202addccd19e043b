"""The sections of a report on a design: its answer, its progress, and the alternatives."""

import itertools
import math
from functools import partial
from typing import Any

from torch import Tensor

from gpytorch_het import plotting
from gpytorch_het.design import Recommendation, SequentialDesign, recommend
from gpytorch_het.design.recommendation import Estimate, format_estimate
from gpytorch_het.design.state import DesignState
from gpytorch_het.design.status import describe_record, has_best, has_models, status_rows
from gpytorch_het.html_report.blocks import (
    Block,
    Paragraph,
    Section,
    TextTable,
    limited_table,
    picture,
)
from gpytorch_het.plotting.campaign import draw_progress
from gpytorch_het.reporting.layout import row_text
from gpytorch_het.reporting.wording import counted, format_ids, join_settings, join_words

_NUM_RUNNERS_UP = 4
_MAX_PARETO_PLOTS = 6


def campaign_answer(design: SequentialDesign) -> list[Block]:
    """Return the best recipe in a sentence, and then all that ``print(design)`` says."""
    state = design.state
    rows = {label: row_text(text) for label, text in status_rows(state).items()}
    blocks: list[Block] = []
    if has_best(state):
        best = design.best()
        kind = "compromise" if len(design.goals) > 1 else "recipe"
        mean = " ".join(
            f"Its mean {name} should be {value}." for name, value in _means(best).items()
        )
        if best.mean.upper == math.inf:
            mean = "There is only one result, so nothing is known of its noise."
        text = f"The best {kind} so far is {rows.pop('best recipe')}. {mean}"
        blocks.append(Paragraph(text, "lead"))
        if "caution" in rows:
            blocks.append(Paragraph(f"Caution: {rows.pop('caution')}.", "caution"))
    elif not has_models(state):
        lacking = state.log.finished_runs.Y.isnan().all(dim=0)
        names = [spec.name for spec in itertools.compress(state.specs, lacking)]
        blocks.append(Paragraph(f"There are no results for {join_words(names)} yet.", "lead"))
    return [*blocks, TextTable([], [*rows.items(), ("record", describe_record(state.log))])]


def campaign_sections(design: SequentialDesign) -> list[Section]:
    """Return the progress, the failed runs, and the runners-up or the Pareto set."""
    state = design.state
    sections = [Section("Progress", _progress(design)), Section("Failed runs", _failed_runs(state))]
    if has_best(state) and len(design.goals) > 1:
        sections.append(Section("The Pareto set", _pareto_set(design)))
    elif has_best(state):
        sections.append(Section("Runners-up", _runners_up(design)))
    return [section for section in sections if section.blocks]


def _progress(design: SequentialDesign) -> list[Block]:
    """Return the plot of each output's results."""

    def draw(output: str, figure: Any) -> None:
        ax = draw_progress(design, figure.subplots(), None, output)
        ax.set(xlabel="runs, in the order in which they were told")
        ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))

    if len(design.state.log.X) == 0:
        return []
    return [
        picture(
            partial(draw, spec.name),
            f"The {spec.name} of each run. A site is a recipe, and a replicate is a repeat of one.",
            height=3.2,
        )
        for spec in design.state.specs
    ]


def _failed_runs(state: DesignState) -> list[Block]:
    """Return the table of the failed runs."""
    failed = state.log.failed_runs
    if len(failed) == 0:
        return []

    def row(i: int) -> list[str]:
        run = f"failure {i + 1}" if failed.ids[i] is None else str(failed.ids[i])
        notes = {name: str(value) for name, value in failed.extras[i].items() if value is not None}
        return [run, join_settings(recommend.settings_at(state, failed.X[i, None]) | notes)]

    text = "These runs gave no result. Later batches make fewer runs like them."
    return [Paragraph(text), *limited_table(["run", "recipe"], len(failed), row)]


def _describe_runs_at(state: DesignState, X: Tensor) -> str:
    """Return the IDs of the finished runs at one coded input, ``(1, d)``, or their number."""
    ids = state.log.finished_runs.ids[(state.log.X == X).all(dim=-1).cpu().numpy()]
    if len(ids) == 0 or ids[0] is None:
        return counted(len(ids), "run")
    return f"run{'s' * (len(ids) > 1)} {format_ids(ids.tolist(), 6)}"


def _means(found: Recommendation) -> dict[str, Estimate]:
    """Return the mean of each output at a recommendation, by their names."""
    return {found.details.output: found.mean, **found.details.other_means}


def _describe_means(found: Recommendation) -> dict[str, str]:
    """Return each of `_means` with its interval, by its heading in a table."""
    return {
        f"mean {name}": "{} ({} to {})".format(*format_estimate(mean))
        for name, mean in _means(found).items()
    }


def _runners_up(design: SequentialDesign) -> list[Block]:
    """Return the table that sets the next best sites beside the best."""
    state = design.state
    found = [design.best(), *recommend.runners_up(state, _NUM_RUNNERS_UP)]
    if len(found) == 1:
        return []
    columns = [
        {
            **_describe_means(each),
            "noise sd": format_estimate(each.noise_sd)[0],
            "made in": _describe_runs_at(state, each.details.X),
        }
        for each in found
    ]
    rows = []
    for parts in (columns, [each.details.settings for each in found]):
        names = dict.fromkeys(name for part in parts for name in part)
        rows += [[name, *(part.get(name, "") for part in parts)] for name in names]
    text = (
        "These recipes come next. In brackets is the 95% interval of the mean. Where two intervals "
        "overlap widely, the runs cannot yet tell which is better, so choose on other grounds."
    )
    header = ["", "best", *(f"no. {place}" for place in range(2, len(found) + 1))]
    return [Paragraph(text), TextTable(header, rows)]


def _pareto_set(design: SequentialDesign) -> list[Block]:
    """Return the plots and the table of the best trade-offs."""
    state = design.state

    def draw(outputs: tuple[str, str], figure: Any) -> None:
        plotting.plot_pareto(design, figure.subplots(), outputs=outputs)

    front = recommend.pareto_set(state)

    def row(i: int) -> list[str]:
        runs = _describe_runs_at(state, front[i].details.X)
        return [*_describe_means(front[i]).values(), join_settings(front[i].details.settings), runs]

    text = (
        "By the estimated means, no other recipe beats one of these in every goal, so choose among "
        "them by what you value. In brackets is the 95% interval of the mean: take a difference "
        "within it for a tie."
    )
    pairs = list(itertools.combinations(design.goals, 2))[:_MAX_PARETO_PLOTS]
    return [
        Paragraph(text),
        *(
            picture(partial(draw, pair), f"The trade-off of {pair[0]} and {pair[1]}.")
            for pair in pairs
        ),
        *limited_table([*_describe_means(front[0]), "recipe", "made in"], len(front), row),
    ]
