"""Settings for the tests and the docstrings' examples alike."""

import doctest
import os
import sys

import pytest

os.environ["MPLBACKEND"] = "Agg"
# With this set before SciPy is imported, scikit-learn skips none of its estimator checks.
os.environ["SCIPY_ARRAY_API"] = "1"


def pytest_collection_modifyitems(items):
    """Two pages print the results of fits, whose last digit may differ between machines."""
    for item in items:
        if item.path.name in ("README.md", "tutorial.md"):
            for example in item.dtest.examples:
                example.options[doctest.OPTIONFLAGS_BY_NAME["NUMBER"]] = True


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
