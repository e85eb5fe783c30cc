"""
The wind study
==============

The study of Cao et al. (2021, section 5.3), on the bundled forecast in place of their proprietary
field: is a skew-normal field a better model of wind than a Gaussian one?
"""

import warnings

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from sklearn.model_selection import train_test_split

from skmvn import GaussianField, SkewNormalField
from skmvn.datasets import load_wind
from skmvn.model_selection import compare_models, moment_check
from skmvn.plot import (
    FieldDisplay,
    ModelComparisonDisplay,
    PredictiveCalibrationDisplay,
    SemivariogramDisplay,
)

X_all, y_all = load_wind(return_X_y=True, as_frame=True)
X, X_test, y, y_test = train_test_split(
    X_all, y_all, train_size=700, test_size=1800, random_state=0
)
fields = {
    "skew-normal": SkewNormalField(metric="geographic", random_state=0).fit(X, y),
    "Gaussian": GaussianField(metric="geographic", random_state=0).fit(X, y),
}
for field in fields.values():
    print(field.summary())
display = FieldDisplay.from_estimator(fields["skew-normal"], X_all, label="wind speed (m/s)")

# %%
# As generators
# -------------
# The data's semivariogram and moments, among those of 100 free simulations.
figure, axes = plt.subplots(1, 2, figsize=(11, 4), sharey=True, layout="constrained")
for ax, (name, field) in zip(axes, fields.items(), strict=True):
    SemivariogramDisplay.from_estimator(field, X, y, unit="m/s", random_state=0, ax=ax)
    ax.set_title(name)
print(
    pd.concat({name: moment_check(f, X, y, random_state=0) for name, f in fields.items()}).round(2)
)

# %%
# As predictors
# -------------
# Look at the standard errors before reading anything into a difference.

# A forecast has no noise, so scikit-learn's estimate of it rightly ends at its bound.
warnings.filterwarnings("ignore", ".*noise_level is close to the specified lower bound")
kernel = ConstantKernel() * Matern(5, nu=1.5) + WhiteKernel(0.1)
models = {**fields, "scikit-learn": GaussianProcessRegressor(kernel, normalize_y=True)}
table = compare_models(models, X, y, cv=5)
print(table.round(3).T)
display = ModelComparisonDisplay(table, unit="m/s").plot()

# %%
# On 1,800 sites that were held out from the start:
figure, ax = plt.subplots(layout="constrained")
for name, field in fields.items():
    low, high = field.predict_quantiles(X_test, [0.05, 0.95]).T
    print(f"{name}: 90% intervals cover {y_test.between(low, high).mean():.1%}")
    PredictiveCalibrationDisplay.from_estimator(field, X_test, y_test, name=name, ax=ax)
plt.show()
