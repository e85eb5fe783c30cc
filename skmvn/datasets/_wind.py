"""The bundled wind data."""

from importlib.resources import files
from typing import Any

import pandas as pd
from sklearn.utils import Bunch

from skmvn._core.checks import check_choice

_DESCRIPTIONS = {
    "forecast": """Wind speed at 10 m over North America, in m/s, at the 6,045 points of a 93 x 65
Lambert conformal grid: a 12-hour forecast for 24 January 2007, 12:00 UTC, by the National Centers
for Environmental Prediction (NCEP).""",
    "stations": """Mean wind speed on 18 March 1995 (UTC), in m/s, at the weather stations of the
contiguous United States that reported in all 24 hours. Reports above 20 m/s were dropped as
spikes.""",
    "hourly": """The hourly reports behind "stations", with the hour (UTC), the elevation in m and
the temperature in degrees Celsius. Several reports in one hour were averaged, and those without a
temperature were dropped. The frame also has each report's station, whether it was calm, and whether
any weather, such as rain or fog, was reported.""",
}
_FEATURES = ["longitude", "latitude", "hour", "elevation", "temperature"]


def load_wind(name: str = "forecast", *, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load wind speeds with their longitudes and latitudes.

    The Saudi Arabian field of Cao et al. (2021) is proprietary, so these stand in for it. They
    come from the sample data of NCAR Graphics; ``DESCR`` carries UCAR's notice.

    Parameters
    ----------
    name : {"forecast", "stations", "hourly"}, default="forecast"
        An NCEP forecast at 6,045 grid points over North America; a daily mean at about 270
        stations in the United States; or those stations' hourly reports, with ``hour``,
        ``elevation`` and ``temperature`` as more columns of the data, and ``station``, ``calm`` and
        ``weather`` in the frame.
    return_X_y : bool, default=False
        Return ``(data, target)`` in place of a Bunch.
    as_frame : bool, default=False
        Return pandas objects in place of arrays.

    Returns
    -------
    Bunch or tuple
        ``data`` (longitude and latitude, in degrees), ``target`` (m/s), ``feature_names``,
        ``target_names``, ``frame`` (None unless `as_frame`) and ``DESCR``.

    Examples
    --------
    >>> from skmvn.datasets import load_wind
    >>> X, y = load_wind(return_X_y=True)
    >>> X.shape, float(y.mean().round(2))
    ((6045, 2), 5.42)
    """
    check_choice("name", name, _DESCRIPTIONS)
    folder = files("skmvn.datasets") / "data"
    with (folder / f"wind_{name}.csv.gz").open("rb") as file:
        frame = pd.read_csv(file, compression="gzip")
    features = [column for column in _FEATURES if column in frame]
    data = frame[features]
    target = frame["speed"]
    if not as_frame:
        data = data.to_numpy(copy=True)
        target = target.to_numpy(copy=True)
    if return_X_y:
        return data, target
    notice = (folder / "NOTICE").read_text(encoding="utf-8")
    return Bunch(
        data=data,
        target=target,
        feature_names=features,
        target_names=["speed"],
        frame=frame if as_frame else None,
        DESCR=f"{_DESCRIPTIONS[name]}\n\n{notice}",
    )
