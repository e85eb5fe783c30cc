"""Map the bundled wind, and find which of three fields predicts it best: ``make demo``."""

import matplotlib.pyplot as plt
from sklearn.frozen import FrozenEstimator

from skmvn import AutoField, ConservativeExcursionSet, GaussianField, SkewNormalField
from skmvn.datasets import load_wind
from skmvn.model_selection import compare_models
from skmvn.plot import ExcursionSetDisplay, FieldDisplay

wind = load_wind(as_frame=True).frame
stations = wind.sample(600, random_state=0)
X, y = stations[["longitude", "latitude"]], stations["speed"]
models = {
    field.__name__: field(metric="geographic", random_state=0)
    for field in (GaussianField, SkewNormalField, AutoField)
}

print(f"1/3  Fitting {len(y)} of the {len(wind):,} sites. The first run also compiles.", flush=True)
field = AutoField(metric="geographic", random_state=0, verbose=True).fit(X, y)

print("2/3  Finding where the wind is above 6 m/s, everywhere at once.", flush=True)
windy = ConservativeExcursionSet(FrozenEstimator(field), threshold=6, random_state=0).fit(X, y)
figure, axes = plt.subplots(1, 3, figsize=(15, 4), layout="constrained")
FieldDisplay.from_estimator(field, label="wind speed (m/s)", ax=axes[:2])
ExcursionSetDisplay.from_estimator(windy, ax=axes[2])
figure.savefig("wind_map.png", dpi=100)
print("     Saved wind_map.png.")

print("3/3  Cross-validating three fields.", flush=True)
table = compare_models(models, X, y, cv=4, verbose=True)
