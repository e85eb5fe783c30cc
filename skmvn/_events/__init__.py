"""Events of a Gaussian process: joint probabilities and excursion sets."""
