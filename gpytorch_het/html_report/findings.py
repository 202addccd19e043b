"""What a model has found, and how far to trust it, in plain words."""

import numpy as np
import torch

from gpytorch_het.design.recommendation import mean_estimate
from gpytorch_het.html_report.blocks import Paragraph
from gpytorch_het.linalg.types import Index
from gpytorch_het.plotting.subject import Subject
from gpytorch_het.reporting.wording import (
    counted,
    format_ids,
    format_number,
    join_settings,
    join_words,
)

# The highest and the lowest mean are looked for among this many sites at each end.
_SEARCHED_SITES = 1000
_MOST_NAMED_INPUTS = 5
# A noise sd below this share of the largest effect is given in words.
_NEGLIGIBLE_NOISE = 1e-4
# Intervals are called too narrow if they miss three times as many runs as they should.
_LEAST_COVERAGE = 0.85


def describe_answer(subject: Subject) -> list[Paragraph]:
    """Return the effects of the inputs and, if any signal shows, the highest and lowest mean."""
    return describe_effects(subject) + (
        [] if subject.quality.caution else _describe_extremes(subject)
    )


def describe_data(subject: Subject) -> Paragraph:
    """Return how many runs and which columns the model has."""
    runs, schema = subject.model.replicates, subject.slices.schema
    text = (
        f"The model of {subject.output} has {counted(runs.num_runs, 'run')} of "
        f"{counted(runs.num_sites, 'recipe')}. Inputs: {', '.join(schema.names)}."
    )
    unused = f" Columns not used: {', '.join(schema.unused)}." if schema.unused else ""
    return Paragraph(text + unused, "note")


def describe_effects(subject: Subject) -> list[Paragraph]:
    """Return which inputs move the mean, and how large the noise is and what moves it."""
    effects, quality = subject.effects, subject.quality
    if quality.caution:
        text = f"No effect on {subject.output} is established: {quality.caution}."
        return [Paragraph(text, "lead")]

    def names(positions: Index) -> str:
        words = [subject.slices.schema.names[j] for j in positions[:_MOST_NAMED_INPUTS]]
        num_left = len(positions) - len(words)
        return join_words(words + [counted(num_left, "other input")] * bool(num_left))

    on_mean, on_noise = effects.moving_the_mean, effects.moving_the_noise
    mean = f"No input has a clear effect on the mean of {subject.output}."
    if len(on_mean):
        first, others = names(on_mean[:1]), names(on_mean[1:])
        inputs = f"most with {first}, then with {others}" if others else f"with {first}"
        mean = f"The mean of {subject.output} changes {inputs}."

    low, middle, high = (
        format_number(each, digits=2) for each in np.quantile(effects.noise_sds, [0.05, 0.5, 0.95])
    )
    noise = f"±{middle} (the noise sd), with no clear sign that this varies"
    if len(on_noise):
        noise = f"±{low} to ±{high} (the noise sd), depending on {names(on_noise)}"
    noise = f"Repeats of a recipe scatter by about {noise}."
    if effects.noise_sds.max() < _NEGLIGIBLE_NOISE * effects.on_mean.max():
        noise = "It shows no noise."
    return [Paragraph(f"{mean} {noise}", "lead")]


@torch.no_grad()
def _describe_extremes(subject: Subject) -> list[Paragraph]:
    """Return the sites with the highest and the lowest mean; of many inputs, those that matter."""
    model, slices, effects = subject.model, subject.slices, subject.effects
    names = slices.schema.names
    if len(names) > _MOST_NAMED_INPUTS and len(effects.moving_the_mean):
        names = [names[j] for j in effects.moving_the_mean]
    rest = " The other inputs show no clear effect." * (len(names) < len(slices.schema.names))
    by_mean = model.replicates.means.argsort()
    rows = torch.cat([by_mean[:_SEARCHED_SITES], by_mean[-_SEARCHED_SITES:]]).unique()
    means = model.predict(model.replicates.sites[rows]).mean
    paragraphs = []
    for word, row in (
        ("highest", int(rows[means.argmax()])),
        ("lowest", int(rows[means.argmin()])),
    ):
        mean = mean_estimate(model.predict(model.replicates.sites[row, None]))
        settings = slices.settings(slices.sites[row])
        where = join_settings({name: settings[name] for name in names if name in settings})
        text = f"Of the recipes that were run, the {word} mean {subject.output} is {mean}"
        paragraphs.append(Paragraph(f"{text}, at {where}.{rest}"))
    return paragraphs


def describe_trust(subject: Subject) -> list[Paragraph]:
    """Return how well the model predicts runs that it has not seen, and what it has left out."""
    output, (r_squared, coverage, caution) = subject.output, subject.quality
    paragraphs = []
    last_fit = getattr(subject.model, "last_fit", None)
    if last_fit is not None and not last_fit.is_fitted:
        text = "The model has not been fitted to these runs, so its settings may not suit them."
        paragraphs.append(Paragraph(text, "caution"))
    if caution:
        text = f"Do not rely on the predictions of {output} yet: {caution}. Make more runs."
        paragraphs.append(Paragraph(text, "caution"))

    if r_squared is not None:
        explained = f"{np.floor(100 * r_squared):.0f}%" if r_squared > 0 else "none"
        text = (
            f"With each recipe left out in turn and predicted from the others, the model explains "
            f"{explained} of the variation in {output}. The rest is noise, or effects that it "
            "has not learned."
        )
        if coverage is not None:
            text += f" {coverage:.0%} of the runs fall within their 95% intervals."
        paragraphs.append(Paragraph(text))
    elif not caution:
        text = f"This model of {output} cannot be checked on its own runs. Check it on new ones."
        paragraphs.append(Paragraph(text, "caution"))
    if coverage is not None and coverage < _LEAST_COVERAGE:
        text = f"That is too few, so the intervals of {output} are probably too narrow."
        paragraphs.append(Paragraph(text, "caution"))

    runs, screening = subject.slices.data.used, subject.slices.data.screening
    if runs.num_runs > runs.num_sites and not runs.sum_squares.any() and not caution:
        text = (
            f"All repeats of a recipe have exactly the same {output}. If rows were copied, remove "
            "the copies, or else the noise is understated."
        )
        paragraphs.append(Paragraph(text, "caution"))
    for rows, treatment in (
        (screening.outliers, f"Left out as outliers of {output}"),
        (screening.all_duplicates, "Counted once, as they seem to be entered twice"),
    ):
        if len(rows):
            name, ids = subject.run_ids(rows)
            paragraphs.append(Paragraph(f"{treatment}: {name} {format_ids(ids)}.", "caution"))
    return paragraphs
