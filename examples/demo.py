"""Fit both fields to the bundled wind data, compare them, and save a map: ``make demo``."""

import numpy as np

from skmvn import GaussianField, SkewNormalField
from skmvn.datasets import load_wind
from skmvn.model_selection import compare_models
from skmvn.plot import FieldDisplay

X, y = load_wind(return_X_y=True, as_frame=True)
rows = np.random.default_rng(0).choice(len(y), 700, replace=False)
models = {
    "skew-normal": SkewNormalField(metric="geographic", random_state=0),
    "Gaussian": GaussianField(metric="geographic", random_state=0),
}
print(f"Fitting {len(rows)} of the {len(y):,} sites. The first run also compiles.")
field = models["skew-normal"].fit(X.iloc[rows], y.iloc[rows])
print(field.summary())

table = compare_models(models, X.iloc[rows], y.iloc[rows], cv=5, verbose=True)
print("\nFive-fold cross-validation, with 90% intervals:")
print(table.round(3).T.to_string())

FieldDisplay.from_estimator(field, X, label="wind speed (m/s)").figure_.savefig(
    "wind_map.png", dpi=130
)
print("\nSaved wind_map.png")
