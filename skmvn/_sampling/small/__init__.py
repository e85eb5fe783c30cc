"""The dense sweep of a few variables, compiled from start to finish.

At this size Python's overhead would dominate the run time. Explicit loops replace array
expressions, which Numba is slow to compile.
"""
