"""From a fitted model to a decision: regional statistics, and where to measure next."""
