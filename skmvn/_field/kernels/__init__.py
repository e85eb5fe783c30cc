"""The kernels that users write, and how a field makes a covariance function of one."""
