"""Axes, colours and legends, for every display."""

from typing import Any

import numpy as np

# From Okabe and Ito's colour-blind-safe set.
BLUE = "#0072B2"
ORANGE = "#E69F00"
VERMILION = "#D55E00"
SKY = "#56B4E9"
#: Keywords for text that holds users' names, whose dollar signs must not be read as mathematics.
PLAIN_TEXT: dict[str, Any] = {"parse_math": False}


def panels(ax: Any, count: int, size: tuple[float, float]) -> list[Any]:
    """Return `count` Axes side by side.

    If `ax` is None they are in a new figure of `size` inches. Otherwise `ax` holds that many, or
    is one Axes, which is hidden and divided into insets.
    """
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "skmvn.plot needs matplotlib; install it with `pip install matplotlib`."
        ) from error
    if ax is None:
        _, axes = plt.subplots(1, count, figsize=size, layout="constrained", squeeze=False)
        return list(axes[0])
    given = list(np.ravel(ax))
    if len(given) == count:
        return given
    if len(given) != 1:
        raise ValueError(f"ax must be one Axes or {count} of them; got {len(given)}.")
    given[0].set_axis_off()
    # The margins leave room for tick labels and colour bars.
    return [given[0].inset_axes([(k + 0.08) / count, 0, 0.78 / count, 1]) for k in range(count)]


def plain_legend(ax: Any, *arguments: Any, **options: Any) -> None:
    """Add a legend whose labels are not parsed as mathematics."""
    for text in ax.legend(*arguments, **options).get_texts():
        text.set_parse_math(False)


def light_greys() -> Any:
    """Return greys that are light enough for coloured marks, but never white like a faded map."""
    from matplotlib.colors import LinearSegmentedColormap

    return LinearSegmentedColormap.from_list("light greys", ["#d5dde5", "#5f6b76"])
