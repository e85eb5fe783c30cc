"""
A conservative excursion set
============================

The test case of Azzimonti and Ginsbourger (2018): a function on the unit square is known at 15
sites. Where is it below 1, everywhere at once, with 95% confidence?
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import qmc
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, Matern

from skmvn import ConservativeExcursionSet, GPOrthantProbability
from skmvn.plot import ExcursionSetDisplay

# A huge length scale makes a kernel ignore that axis, which gives the paper's tensor product.
kernels = {
    "Matérn 5/2": 0.5 * Matern([0.4, 1e12], nu=2.5) * Matern([1e12, 0.2], nu=2.5),
    "Gaussian": 0.5 * RBF([0.2, 0.4]),
}
X, axis = qmc.LatinHypercube(2, seed=0).random(15), np.linspace(0, 1, 100)
domain = np.column_stack([np.repeat(axis, 100), np.tile(axis, 100)])

figure, axes = plt.subplots(1, 2, figsize=(12, 5.5), layout="constrained")
for ax, (name, kernel) in zip(axes, kernels.items(), strict=True):
    regressor = GaussianProcessRegressor(kernel, optimizer=None)
    y = 1 + regressor.sample_y(X, random_state=0)[:, 0]
    event = {"threshold": 1, "side": "below", "random_state": 0}
    model = ConservativeExcursionSet(regressor, domain=domain, **event).fit(X, y)
    ExcursionSetDisplay.from_estimator(model, ax=ax)
    ax.set_title(name, pad=28)

    pointwise = domain[model.coverage_ >= 0.95]
    joint = GPOrthantProbability(regressor, rtol=0.02, **event).fit(X, y).probability(pointwise)
    print(
        f"{name}: {model.mask_.sum()} sites hold jointly with p = {model.probability_.value:.3f};"
    )
    print(f"  the {len(pointwise)} that hold one by one, only with p = {joint.value:.2f}.")
plt.show()
