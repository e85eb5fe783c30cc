"""What steers an integrand, and which of them to use."""
