"""
A safe region, learnt run by run
================================

A costly simulator has two inputs, and is safe where its output is below 50. After 12 runs, further
ones go, two at a time, where they most enlarge the region that is safe with 95% confidence.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import qmc

from skmvn import ConservativeExcursionSet, GaussianField, suggest_sites


def simulator(X):
    """Branin's function, on the unit square."""
    a, b = 15 * X[:, 0] - 5, 15 * X[:, 1]
    return (b - 5.1 * (a / 2 / np.pi) ** 2 + 5 * a / np.pi - 6) ** 2 + 9.6 * np.cos(a) + 10


axis = np.linspace(0, 1, 50)
domain = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
is_safe = simulator(domain) < 50
field = GaussianField(nu=2.5, n_members=16, random_state=0)
model = ConservativeExcursionSet(field, threshold=50, side="below", domain=domain, random_state=0)

X = qmc.LatinHypercube(2, seed=0).random(12)
figure, axes = plt.subplots(1, 3, figsize=(12, 4.4), layout="constrained", sharey=True)
panels = dict(zip((12, 18, 30), axes, strict=True))
while len(X) <= 30:
    model.fit(X, simulator(X))
    if ax := panels.get(len(X)):
        ax.contourf(axis, axis, model.mask_.reshape(50, 50), [0.5, 1.5], colors="lightskyblue")
        ax.contour(axis, axis, is_safe.reshape(50, 50), [0.5], colors="black", linewidths=1)
        ax.plot(*X[:12].T, "ko", label="first runs")
        ax.plot(*X[12:].T, "^", color="firebrick", label="suggested")
        ax.set_title(f"{len(X)} runs: {model.mask_.sum() / is_safe.sum():.0%} of the safe region")
        ax.set_xlabel("first input")
        print(f"{len(X)} runs: {np.sum(model.mask_ & ~is_safe)} unsafe sites in the set")
    X = np.r_[X, domain[suggest_sites(model, domain, 2, random_state=0)["index"]]]
axes[0].set_ylabel("second input")
figure.legend(*axes[-1].get_legend_handles_labels(), loc="outside lower center", ncols=2)
plt.show()
