"""Rebuild the bundled wind files from an unpacked libncarg-data package; see README.md here."""

import argparse
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pygrib

TARGET = Path(__file__).parents[1] / "skmvn" / "datasets" / "data"
LARGEST_SPEED = 20.0
TEMPERATURES = (-40.0, 45.0)
#: The columns of a report, with their names in the source.
NAMES = {
    "longitude": "lon",
    "latitude": "lat",
    "elevation": "elev",
    "temperature": "T",
    "speed": "SPD",
}


def forecast(root: Path) -> pd.DataFrame:
    """The 10 m wind speed on the forecast's grid."""
    with pygrib.open(str(root / "grb" / "fh.0012_tl.press_gr.awp211.grb2")) as messages:
        east, north = (messages.select(shortName=name)[0] for name in ("10u", "10v"))
        latitude, longitude = east.latlons()
        speed = np.hypot(east.values, north.values)
    columns = {"longitude": (longitude + 180) % 360 - 180, "latitude": latitude, "speed": speed}
    return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()})


def _reports(root: Path, hour: int) -> pd.DataFrame:
    with netCDF4.Dataset(root / "cdf" / f"950318{hour:02d}_sao.cdf") as file:
        text = {name: netCDF4.chartostring(file[name][:].filled(b"")) for name in ("id", "region")}
        numbers = {new: file[old][:].astype(float).filled(np.nan) for new, old in NAMES.items()}
        # The codes of WMO table 4677 start at 1. A report with none has 0.
        weather = (file["WX"][:].filled(0) > 0).any(axis=1)
    return pd.DataFrame({**text, **numbers, "weather": weather, "hour": hour})


def _complete_reports(root: Path) -> pd.DataFrame:
    """A row for each hour, at the contiguous-US stations with a valid wind in all of them."""
    reports = pd.concat([_reports(root, hour) for hour in range(24)])
    is_contiguous = reports.longitude.between(-125, -66) & reports.latitude.between(24, 50)
    is_valid = reports.region.str.endswith("US") & reports.speed.between(0, LARGEST_SPEED)
    rules = dict.fromkeys(NAMES, "mean") | {"weather": "any"}
    by_hour = reports[is_contiguous & is_valid].groupby(["id", "hour"]).agg(rules)
    return by_hour.groupby("id").filter(lambda station: len(station) == 24)


def stations(root: Path) -> pd.DataFrame:
    """The daily mean at each station."""
    return _complete_reports(root)[["longitude", "latitude", "speed"]].groupby("id").mean()


def hourly(root: Path) -> pd.DataFrame:
    """The reports behind those means, less the ones without a plausible temperature."""
    table = _complete_reports(root).reset_index().rename(columns={"id": "station"})
    table = table[table.temperature.between(*TEMPERATURES)].dropna()
    table["calm"] = table.speed == 0
    features = ["longitude", "latitude", "hour", "elevation", "temperature"]
    return table[["station", *features, "speed", "calm", "weather"]]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path, help="the package's usr/share/ncarg/data")
    root = parser.parse_args().root
    for build in (forecast, stations, hourly):
        name = build.__name__
        table = build(root)
        compression = {"method": "gzip", "mtime": 0}
        path = TARGET / f"wind_{name}.csv.gz"
        table.to_csv(path, index=False, float_format="%.4f", compression=compression)
        mean, skewness = table.speed.mean(), table.speed.skew()
        print(f"{name}: {len(table)} rows, mean {mean:.2f}, skewness {skewness:.2f}")
