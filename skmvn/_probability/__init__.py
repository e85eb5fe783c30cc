"""The front door: validate, simplify, pick an engine, and return a `Probability`."""
