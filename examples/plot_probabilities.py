"""
Probabilities far in the tail
=============================

The chance that a random walk stays positive is known exactly, so it shows what an error bar is
worth. With a drift against it, the probability soon underflows, and ``log_value`` carries on.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import comb

from skmvn import mvn_probability, mvt_probability

steps = np.arange(1, 101)
cov = np.minimum.outer(steps, steps)
print(mvn_probability(cov, lower=0, random_state=0), "exact:", comb(200, 100) / 4.0**100)

# %%
# Student-t has far heavier tails, because one small scale lifts every step at once.
drifts = np.linspace(0, 5, 11)
options = {"lower": 0, "rtol": 0.02, "random_state": 0}
figure, ax = plt.subplots(layout="constrained")
for df, marker in ((np.inf, "o"), (100, "s"), (5, "^")):
    results = [mvt_probability(cov, df, mean=-drift * steps, **options) for drift in drifts]
    ax.plot(drifts, [p.log_value for p in results], marker=marker, label=f"df = {df}")
ax.axhline(-745, color="0.5", linestyle="--", label="where a float underflows")
ax.set(xlabel="drift against the walk (deviations a step)", ylabel="log probability")
ax.legend()
plt.show()
