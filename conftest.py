"""Settings for the tests and the docstrings' examples alike."""

import os
import sys

import pytest

os.environ["MPLBACKEND"] = "Agg"
# With this set before SciPy is imported, scikit-learn skips none of its estimator checks.
os.environ["SCIPY_ARRAY_API"] = "1"


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
