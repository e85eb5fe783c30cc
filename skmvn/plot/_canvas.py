"""Axes, colours and legends, for every display."""

from typing import Any

import numpy as np

# From Okabe and Ito's colour-blind-safe set.
BLUE, ORANGE, VERMILION, SKY = "#0072B2", "#E69F00", "#D55E00", "#56B4E9"
#: Users' names may hold dollar signs, which are not mathematics.
PLAIN: dict[str, Any] = {"parse_math": False}


def panels(ax: Any, count: int, size: tuple[float, float]) -> list[Any]:
    """`count` axes side by side: new ones, those given, or in the place of one that is given."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "skmvn.plot needs matplotlib; install it with `pip install matplotlib`."
        ) from error
    if ax is None:
        return list(plt.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0])
    given = list(np.ravel(ax))
    if len(given) == count:
        return given
    if len(given) != 1:
        raise ValueError(f"ax must be one Axes or {count} of them; got {len(given)}.")
    given[0].set_axis_off()
    return [given[0].inset_axes([(k + 0.08) / count, 0, 0.78 / count, 1]) for k in range(count)]


def plain_legend(ax: Any, *arguments: Any, **options: Any) -> None:
    """A legend whose labels are drawn as they are written."""
    for text in ax.legend(*arguments, **options).get_texts():
        text.set_parse_math(False)


def light_greys() -> Any:
    """A colour map that leaves coloured marks legible, and its own low end unlike a faded map."""
    from matplotlib.colors import LinearSegmentedColormap

    return LinearSegmentedColormap.from_list("light greys", ["#d5dde5", "#5f6b76"])
