"""The normal distribution in one to three variables, mostly compiled, and Student's t."""
