"""Where samples come from: quasi-Monte Carlo points, and the radial scale of Student's t."""
