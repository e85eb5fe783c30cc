"""
Registering your own engine
===========================

An engine is a class with one method. This one is plain simulation.
"""

import matplotlib.pyplot as plt
import numpy as np

from skmvn import Probability, mvn_probability
from skmvn.engines import Engine, register_engine


class Simulation(Engine):
    def __init__(self, n_draws=20_000):
        self.n_draws = n_draws

    def check(self, problem):
        if problem.df is not None:
            raise ValueError("Simulation supports normal vectors only. Use engine='dense'.")

    def integrate(self, problem):
        rng, count = np.random.default_rng(problem.seed), problem.max_samples or self.n_draws
        draws = rng.multivariate_normal(np.zeros(problem.size), problem.cov.toarray(), count)
        share = np.mean(np.all((problem.lower <= draws) & (draws <= problem.upper), axis=1))
        if share == 0:
            raise ValueError("No draw fell in the box. Use engine='dense'.")
        error = np.sqrt((1 - share) / (share * count))
        converged = problem.rtol is None or error <= problem.rtol
        return Probability.from_log(
            np.log(share), rel_error=error, engine=self.name, n_samples=count, converged=converged
        )


register_engine("simulation", Simulation)

# %%
# The name now works wherever ``engine=`` does. The exact answer here is 0.1.
cov, sizes = 0.5 + 0.5 * np.eye(9), 4 ** np.arange(5, 10)
figure, ax = plt.subplots(layout="constrained")
for engine, marker in (("simulation", "o"), ("dense", "s")):
    options = {"upper": 0, "engine": engine, "rtol": None, "random_state": 0}
    results = [mvn_probability(cov, max_samples=size, **options) for size in sizes]
    ax.loglog(sizes, [p.rel_error for p in results], marker=marker, label=engine)
    print(results[-1])
ax.set(xlabel="samples", ylabel="relative error")
ax.legend()
plt.show()
