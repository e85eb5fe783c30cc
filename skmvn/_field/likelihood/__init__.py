"""The log likelihood and its gradient, for any model and either solver."""
