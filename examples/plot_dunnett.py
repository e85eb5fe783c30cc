"""
Dunnett's test
==============

Three treatments are each compared with one control, six subjects to a group. The three t statistics
share the control's mean and the pooled variance, so they follow a multivariate t law with
correlation 0.5. That law gives the critical value, the adjusted p-values and the power.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import dunnett

from skmvn import batch_probability, equicoordinate_quantile, mvt_probability

rng = np.random.default_rng(0)
groups = rng.normal(np.array([[0.0], [0.4], [1.2], [2.0]]), 1, size=(4, 6))
control, treated = groups[0], groups[1:]
df, corr = 4 * (6 - 1), 0.5 + 0.5 * np.eye(3)
t = (treated.mean(axis=1) - control.mean()) / np.sqrt(groups.var(axis=1, ddof=1).mean() * 2 / 6)

# %%
# The critical value. Quadrature over the control's mean and the variance gives 2.540350.
critical = equicoordinate_quantile(corr, 0.95, tail="both", df=df, random_state=0)
print(critical)
assert abs(critical - 2.540350) <= 4 * critical.error + 1e-6

# %%
# An adjusted p-value is the chance that any statistic is as far out as this one: a box for each.
reach = np.abs(t)[:, None]
adjusted = batch_probability(corr, lower=-reach, upper=reach, df=df, random_state=0).complement
by_scipy = dunnett(*treated, control=control, rng=0).pvalue
for row in zip(t, adjusted, by_scipy, strict=True):
    print("t = {:5.2f}   adjusted p = {:.4f}   SciPy's = {:.4f}".format(*row))
assert np.allclose(adjusted, by_scipy, rtol=0.02, atol=1e-3)


# %%
# The power is the chance of any rejection when the effects are real, which makes the law
# non-central. Plain simulation of the experiment checks it.
def power(effects):
    box = {"lower": -critical.value, "upper": critical.value, "random_state": 0}
    return mvt_probability(corr, df, noncentrality=effects * np.sqrt(6 / 2), **box).complement


def simulated_power(effects, trials=20_000):
    data = rng.normal(np.r_[0, effects][:, None], 1, size=(trials, 4, 6))
    means, variance = data.mean(axis=2), data.var(axis=2, ddof=1).mean(axis=1)
    largest = np.abs(means[:, 1:] - means[:, :1]).max(axis=1)
    return np.mean(largest / np.sqrt(variance * 2 / 6) > critical.value)


sizes = np.linspace(0, 3, 13)
figure, ax = plt.subplots(layout="constrained")
for name, pattern in {"one treatment works": [0, 0, 1], "all three work": [1, 1, 1]}.items():
    effects = np.outer(sizes, pattern)
    computed, simulated = (np.array([*map(f, effects)]) for f in (power, simulated_power))
    assert np.abs(computed - simulated).max() < 0.015
    (line,) = ax.plot(sizes, computed, label=name)
    ax.plot(sizes, simulated, "o", color=line.get_color(), fillstyle="none")
ax.set(xlabel="effect (standard deviations)", ylabel="power (circles: simulation)", ylim=(0, 1.02))
ax.legend()
plt.show()
