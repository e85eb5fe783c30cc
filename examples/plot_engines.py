"""
The engines side by side
========================

One spatial problem of 1,600 variables, by every engine. The covariance is given as a kernel with
its sites, so the engines that can avoid forming it do.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.gaussian_process.kernels import Matern

from skmvn import KernelCovariance, mvn_probability

rng = np.random.default_rng(0)
cov = KernelCovariance(Matern(0.1, nu=0.5), rng.random((1600, 2)))
upper = rng.normal(5, 1.25, 1600)
names = ["dense", "hierarchical", "tlr", "vecchia", "anmc", "ep", "conditioning"]
results = [mvn_probability(cov, upper=upper, engine=name, random_state=0) for name in names]
print(*results, sep="\n")

# %%
# The last two have no error estimate, and so no bars.
figure, ax = plt.subplots(figsize=(6, 3), layout="constrained")
ax.errorbar(
    [p.value for p in results], names, xerr=[2 * p.rel_error * p.value for p in results], fmt="o"
)
ax.set_xlabel("probability, with two errors on either side")
plt.show()
