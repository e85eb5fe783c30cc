"""Map the bundled wind, and find which of three fields predicts it best: ``make demo``."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import train_test_split

from skmvn import AutoField, ConservativeExcursionSet, GaussianField, SkewNormalField
from skmvn.datasets import load_wind
from skmvn.model_selection import SpatialKFold
from skmvn.plot import ExcursionSetDisplay, FieldDisplay

sites, speed = load_wind(return_X_y=True, as_frame=True)
X, X_test, y, y_test = train_test_split(sites, speed, train_size=500, random_state=0)
print(f"Three fields learn the wind at {len(y)} sites, and are judged at {len(y_test):,} others.")
print("The first run also compiles.", flush=True)

fields = {}
for step, kind in enumerate((GaussianField, SkewNormalField, AutoField), start=1):
    print(f"[{step}/5] fitting {kind.__name__}", flush=True)
    fields[kind.__name__] = kind(metric="geographic", random_state=0, verbose=True).fit(X, y)

print("[4/5] scoring them", flush=True)
densities = {name: field.log_predictive_density(X_test, y_test) for name, field in fields.items()}
# Neighbouring sites err together, so the standard error comes from whole regions.
regions = [test for _, test in SpatialKFold(20, metric="geographic").split(X_test)]
gains, rows = {}, {}
for name, field in fields.items():
    by_region = [np.mean(densities[name][r] - densities["GaussianField"][r]) for r in regions]
    gains[name], error = np.mean(by_region), np.std(by_region, ddof=1) / len(regions) ** 0.5
    low, high = field.predict_quantiles(X_test, [0.005, 0.995]).T
    rows[name] = {
        "RMSE (m/s)": f"{np.sqrt(np.mean((field.predict(X_test) - y_test) ** 2)):.2f}",
        "gain in log score": f"{gains[name]:+.2f} +- {error:.2f}" if error else "baseline",
        "outside its 99% interval": f"{1 - y_test.between(low, high).mean():.1%}",
        "interval goes below 0": f"{np.mean(low < 0):.0%}",
    }
best = max(gains, key=gains.get)

print(f"[5/5] mapping {best}, and where it is sure of over 6 m/s everywhere at once", flush=True)
windy = ConservativeExcursionSet(
    FrozenEstimator(fields[best]), threshold=6, domain=sites, random_state=0
).fit(X, y)
figure, axes = plt.subplots(1, 3, figsize=(15, 3.2), layout="constrained")
FieldDisplay.from_estimator(fields[best], sites, label="wind speed (m/s)", ax=axes[:2])
ExcursionSetDisplay.from_estimator(windy, ax=axes[2])
axes[2].set_title("above 6 m/s", pad=22)
figure.savefig("wind_map.png", dpi=100, bbox_inches="tight")
print("Saved wind_map.png.\n")

print(f"Use {best}: it has the highest log score, which judges the whole predicted distribution.")
print(
    "RMSE judges only its mean. A 99% interval should miss 1% of sites, and no speed is below 0.\n"
)
print(pd.DataFrame(rows).T.to_string())
