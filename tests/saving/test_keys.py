"""The keys of format 3. Once it is released, a change makes format 4."""

import json

import numpy as np
import pandas as pd
import pytest

import gpytorch_het as het
from tests.helpers import ROOT, runs
from tests.saving.test_released_files import load

RUNS = "sites means counts sum_squares"
DESIGN_RUNS = "X Y horizons reasons seeds status lacks_objective steps ids extras"
CHANGE = "new known corrected failed pending cancelled dropped"
REGION = "center radius runs stalls earlier"
COLUMN = "name kind labels descriptors only_if inactive_value"
KEYS = {
    "any model": "kind options data column_names verdict schema table_rows output_names id_column",
    "exact": "modules raw_values fixed default_transforms first_values progress knots warp_box "
    "calibration draws transformed_data",
    "other models": "fitted given seeds values models",
    "design": "goal aims rule horizon seed threshold target_ratio initial_sites model_name "
    "model_options candidates proposals filled asked batch_size ledger model other_models "
    "run_id next_id candidate_extras steps last_change undo repeats common_seeds trust_region "
    "allowed",
}
NESTED_KEYS = {
    "data": f"{RUNS} _reports rows",
    "data.rows": f"{RUNS} _reports",
    "transformed_data": f"{RUNS} rows",
    "transformed_data.rows": "sites means",
    "verdict": "wild strays repeats singles tie_variances num_rows",
    "schema": "columns output variance unused",
    "schema.columns": COLUMN,
    "options": "kernel isotropic warp ordinary_kriging robust approximation objective site_effect "
    "shape average noise_covar_module size method scale separable stages smooth start "
    "num_candidates seed clusters gate max_cluster_size patience seed_column noise_varies",
    "progress": "converged iterations held runs_at_restart started",
    "modules": "input_transform outcome_transform covar_module mean_module noise_covar_module",
    "module": "type state fixed probe recipe",
    "fitted": "lengthscale stretch nugget noise_shape variance_factor box units labels gate errors "
    "sites_at_restart outputscale mean noise",
    "ledger": "bounds region runs",
    "ledger.runs": DESIGN_RUNS,
    "last_change": CHANGE,
    "undo": "shared runs last_change proposals filled asked batch_size horizon trust_region",
    "trust_region": REGION,
    "trust_region.earlier": REGION,
    "undo.trust_region": REGION,
    "undo.trust_region.earlier": REGION,
    "undo.runs": DESIGN_RUNS,
    "undo.last_change": CHANGE,
    "ledger.runs.extras": "date time",
    "undo.runs.extras": "date time",
    "ledger.region": "schema polytope",
    "ledger.region.schema": "columns output variance unused",
    "ledger.region.schema.columns": COLUMN,
    "ledger.region.polytope": "low high step is_log matrix limits levels at_most",
}
# Their keys are public names of hyperparameters or options, or the state of GPyTorch's modules.
BY_NAME = {"raw_values", "first_values", "values", "fixed", "given", "model_options"}
BY_NAME |= {"module.state", "module.recipe", "draws"}
MODELS = {"model", "other_models", "models"}


def keys_in(value, place=""):
    """Yield the dotted path of every key. All models count as one, and so do all modules."""
    if isinstance(value, list):
        for item in value:
            yield from keys_in(item, place)
    elif isinstance(value, dict) and "$array" not in value and place not in BY_NAME:
        for key, item in value.items():
            path = f"{place}.{key}".lstrip(".")
            yield path
            inner = "module" if place == "modules" else path
            yield from keys_in(item, "" if path in MODELS else inner)


@pytest.mark.slow
def test_files_have_exactly_these_keys(tmp_path):
    saved = [load(path.stem) for path in ROOT.glob("tests/data/release_0_2/files/*.npz")]
    X, Y = runs(12)
    summaries = het.Replicates.from_summary(X, Y, Y / 9, 3)  # several rows of summaries at a site
    saved += [het.HomGP(summaries, robust=False), het.LocalGP(X, Y, size=6).fit()]
    saved += [het.HomGP(X, pd.DataFrame({"a": Y, "b": -Y}), robust=False)]
    saved += [het.load(path) for path in ROOT.glob("tests/data/format_3/more/*.npz")]
    found = set()
    for each in saved:
        each.save(tmp_path / "again.npz")
        with np.load(tmp_path / "again.npz") as arrays:
            manifest = json.loads(arrays["manifest"].tobytes())
        assert manifest["version"] == 3
        found |= set(keys_in(manifest["content"]))
    listed = {key for keys in KEYS.values() for key in keys.split()}
    listed |= {f"{place}.{key}" for place, keys in NESTED_KEYS.items() for key in keys.split()}
    assert found == listed
