"""``print(model)`` fits on a screen, and says how well the runs are predicted."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models.transforms import Log

from gpytorch_het import HetGP, HomGP, HomTP, Replicates, diagnostics
from gpytorch_het.reporting import fit_quality
from gpytorch_het.reporting.layout import Listing
from tests.helpers import close

NO_SIGNAL = "cannot yet tell signal from noise"


def text_of(model):
    return " ".join(str(model).split())


def noise_given_other_sites(model):
    """The noise at each knot of a model with one estimate, from a dense GP on the other knots."""
    log_noise, level = model.snapshot.noise_field.log_noise, model.likelihood.noise_covar.level
    knots, latents, variances = (each.numpy() for each in log_noise.rows)
    K, found = log_noise.kernel(*2 * [torch.tensor(knots)]).numpy(), []
    for i, others in enumerate(~np.eye(len(K), dtype=bool)):
        weights = np.linalg.solve((K + np.diag(variances))[others][:, others], K[others, i])
        mean = level.item() + weights @ (latents[others] - level.item())
        found.append(np.exp(mean + (K[i, i] - weights @ K[others, i]) / 2))
    return np.array(found) * model.training_data.transforms.scale**2


def wave(sites=30, each=1, height=1.0, columns=1, seed=0):
    random = np.random.default_rng(seed)
    X = random.random((sites, columns)).repeat(each, axis=0)
    return X, height * np.sin(5 * X[:, 0]) + random.normal(0, 0.1, len(X))


def wide_table(label_counts, num_numbers, prefix):
    random = np.random.default_rng(0)
    columns = {f"{prefix} {j}": random.random(50) for j in range(num_numbers)}
    y = sum(columns.values()) + random.normal(0, 0.1, 50)
    for j, count in enumerate(label_counts):
        codes = random.permutation(np.arange(50) % count)
        labels = [f"tris(2,4,6-trimethoxyphenyl)phosphine {k}" for k in range(count)]
        columns[f"{prefix} kind {j}"] = pd.Categorical.from_codes(codes, labels)
        y += random.normal(size=count)[codes]
    return pd.DataFrame(columns).assign(y=y)


@pytest.mark.parametrize("prefix", ["x", "a name that goes on and on " * 4])
@pytest.mark.parametrize(
    ("label_counts", "num_numbers"), [((4, 3, 7, 22, 4), 0), ((40,), 1), ((), 20)]
)
def test_many_labels_or_inputs_fit_on_a_screen(label_counts, num_numbers, prefix):
    table = wide_table(label_counts, num_numbers, prefix)
    lines = str(HetGP(table, "y", robust=False, warp=False).fit()).splitlines()
    assert len(lines) <= 24
    assert max(map(len, lines)) <= 98
    assert not any("phosphine" in line for line in lines)


def test_a_category_shows_the_range_of_its_lengthscales():
    model = HomGP(wide_table([3], 1, "x"), "y", robust=False).fix(lengthscale=[0.5, 4, 2, 8])
    assert "lengthscale x 0: 0.5, x kind 0: 2 to 8 (fixed)" in text_of(model)
    assert "x kind 0 (3 labels)" in text_of(model)
    assert max(map(len, str(model).splitlines())) <= 80


def test_a_list_that_is_cut_counts_the_rest_and_keeps_its_note():
    listing = Listing([f"input {j}" for j in range(9)], " (fixed)")
    assert listing.lines(36, 2) == [
        "input 0, input 1, input 2,",
        "input 3, input 4 and 4 more (fixed)",
    ]
    assert " ".join(listing.lines(36, None)) == ", ".join(listing.entries) + " (fixed)"


@pytest.mark.parametrize(
    ("model_class", "options"),
    [
        (HetGP, {"average": False, "warp": False, "site_effect": False}),
        (HomTP, {}),
        (HomGP, {"outcome_transform": Log()}),
        (HomGP, {"approximation": "vecchia"}),
    ],
)
def test_the_figures_are_those_of_single_runs(model_class, options):
    X, Y = wave(15, each=3)
    Y = torch.tensor(Y + 2)
    model = model_class(X, Y, robust=False, **options).fit()
    left_out = diagnostics.leave_one_out(model)
    if model_class is HetGP:
        left_out = replace(left_out, noise=Y.new_tensor(noise_given_other_sites(model)))
    mean, lower, upper = (v.repeat_interleave(3) for v in (left_out.mean, *left_out.interval()))
    r_squared = 1 - (Y - mean).square().mean() / Y.var(correction=0)
    coverage = ((lower <= Y) & (upper >= Y)).double().mean()
    assert f"R² {r_squared:.2f} " in text_of(model)
    assert f"coverage {coverage:.0%} of the runs" in text_of(model)
    assert "caution" not in text_of(model)


@pytest.mark.parametrize("approximation", ["exact", "vecchia"])
def test_a_site_is_left_out_of_the_noise_too(approximation):
    X, Y = wave(15, each=3)
    options = {"average": False, "robust": False, "warp": False, "approximation": "exact"}
    model = HetGP(200 + 50 * X, 900 * Y * np.exp(3 * X[:, 0]), **options).fit()
    expected = noise_given_other_sites(model)
    other = HetGP(model.replicates, **options | {"approximation": approximation})
    other.start_from(**model.hyperparameters)
    gp = other.update([[190.0]], [0.0], refit=False).snapshot
    close(gp.left_out_noise()[:15] * gp.data.transforms.scale**2, expected, 1e-5)
    assert gp.left_out_noise()[15] == gp.site_noise[15]  # the noise GP has not seen this one


def test_summaries_of_runs_give_the_same_r_squared_and_no_coverage():
    X, Y = wave(15, each=4, height=0.3)
    by_site = Y.reshape(15, 4)
    summary = Replicates.from_summary(X[::4], by_site.mean(axis=1), by_site.var(axis=1, ddof=1), 4)
    raw, summarized = (text_of(HomGP(*data, robust=False).fit()) for data in [(X, Y), (summary,)])
    assert re.search(r"R² \S+ ", raw)[0] in summarized
    assert "coverage" not in summarized


def test_a_gross_outlier_is_not_scored():
    X, Y = wave(40)
    Y[3] = 1e4
    with pytest.warns(UserWarning, match="outlier"):
        model = HomGP(X, Y).fit()
    assert "R² 0.9" in text_of(model)


@pytest.mark.parametrize(("sites", "each", "columns"), [(30, 1, 1), (10, 4, 2), (40, 1, 15)])
def test_pure_noise_is_called_so(sites, each, columns):
    data_sets = [wave(sites, each, 0.0, columns, seed) for seed in range(6)]
    assert sum(NO_SIGNAL in text_of(HomGP(*each, robust=False).fit()) for each in data_sets) >= 4


@pytest.mark.parametrize("sites", [1, 2, 4])
@pytest.mark.parametrize("options", [{}, {"ordinary_kriging": True}])
def test_a_handful_of_runs_cannot_tell(sites, options):
    assert NO_SIGNAL in text_of(HetGP(*wave(sites), **options).fit())


def test_a_clear_signal_among_many_inputs_gets_no_caution():
    assert "caution" not in text_of(HomGP(*wave(40, columns=10), robust=False).fit())


@pytest.mark.slow
@pytest.mark.parametrize("slope", [0, 300])
def test_labels_without_effect_neither_hide_a_signal_nor_pass_for_one(slope):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"dose": random.random(80), "lot": pd.Categorical(np.arange(80) % 40)})
    table["y"] = 5000 + slope * table.dose + random.normal(0, 80, 80)
    assert (NO_SIGNAL in text_of(HetGP(table, "y", robust=False).fit())) == (slope == 0)


def test_replicates_or_known_variances_show_a_signal_on_few_sites():
    X, Y = wave(3, each=10, height=0.0)
    table = pd.DataFrame(
        {"wood": np.repeat(["ash", "elm", "oak"], 10), "y": Y + np.arange(30) // 10}
    )
    assert "the sites differ, but" in text_of(HomGP(table, "y", robust=False).fit())
    known = HetGP(X[::10], [0.0, 1.0, 3.0], np.full(3, 1e-4)).fit()
    assert NO_SIGNAL not in text_of(known)


def test_what_cannot_be_scored_still_prints():
    X, Y = wave()
    assert "all outputs are equal" in text_of(HomGP(X, np.full(30, 0.1), robust=False).fit())
    fantasy = HomGP(X, Y).fit().condition_on_observations(torch.rand(2, 1, 1), torch.rand(2, 1, 1))
    for model in (HetGP(X, Y), fantasy, HomTP(X, Y + 2, outcome_transform=Log()).fit()):
        assert "leave-one-out" not in text_of(model)


def test_a_large_model_is_not_left_out_site_by_site(monkeypatch):
    model = HomGP(*wave()).fit()
    monkeypatch.setattr(fit_quality, "_MOST_EXACT_SITES", 29)
    monkeypatch.delattr(type(model.snapshot), "leave_one_out")
    assert "see diagnostics.leave_one_out" in text_of(model)
