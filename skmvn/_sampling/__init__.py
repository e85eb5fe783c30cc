"""Box probabilities by separation of variables (Genz 1992) and importance sampling.

The *sweep* draws the variables in turn, each within its limits given the earlier ones. A sample's
weight is the product of the probabilities of those intervals, corrected for the proposal, and the
mean weight estimates the probability of the box.

``skmvn.engines._sampling.SamplingEngine`` takes one `problem.Problem` through these steps:

1. `estimators.screening.Screen` drops the variables that are very unlikely to leave the box.
2. `proposals.choice.choose` picks a proposal: plain, tilted, guided by expectation propagation
   (EP), or near p = 1 a sampler of the complement. `proposals.candidates` builds each one's
   integrand on the engine's coarsest factor, and runs a short pilot that predicts its cost.
3. `proposals.refinement.refine` moves to finer factors until the factor's error is small, and
   `proposals.levels` may give the first variables extra samples.
4. `estimators.stopping.sample_to_tolerance` samples in growing rounds until the error meets
   ``rtol``. In a round, `points.lattice.Points` gives batches of points, the integrand (usually
   `integrands.sweep.Sweep`, with its compiled `integrands.kernel`) maps them to log weights, and
   `estimators.tally.Tally` turns those into an estimate and a standard error.

There are two shortcuts: `estimators.exact` for up to three variables, and `small` for up to 200.
`truncated` uses the same sweep for draws and moments.

Terms that are used throughout:

- A *lane* is one sample's position in a batch.
- A *surrogate* is a Gaussian term that stands for one variable's limits (a site, in EP's terms).
- A *cost* or *work* is a rough count of nanoseconds. It is computed from sizes and never timed, so
  that a seed always gives the same result.
"""
