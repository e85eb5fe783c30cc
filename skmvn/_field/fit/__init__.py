"""From settings and data to the likeliest parameters."""
