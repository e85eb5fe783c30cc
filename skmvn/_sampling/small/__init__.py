"""The dense sweep of a few variables, compiled from start to finish.

Python would take all of its time. Loops stand for array expressions, which are slow to compile.
"""
