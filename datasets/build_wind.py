"""Rebuild the bundled wind files from an unpacked libncarg-data package; see README.md here."""

import argparse
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pygrib

TARGET = Path(__file__).parents[1] / "skmvn" / "datasets" / "data"
LARGEST_SPEED = 20.0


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
        names = {"longitude": "lon", "latitude": "lat", "speed": "SPD"}
        numbers = {new: file[old][:].astype(float).filled(np.nan) for new, old in names.items()}
    return pd.DataFrame({**text, **numbers, "hour": hour})


def stations(root: Path) -> pd.DataFrame:
    """The daily mean at the contiguous-US stations with a valid report in every hour."""
    reports = pd.concat([_reports(root, hour) for hour in range(24)]).dropna()
    is_contiguous = reports.longitude.between(-125, -66) & reports.latitude.between(24, 50)
    is_valid = reports.region.str.endswith("US") & reports.speed.between(0, LARGEST_SPEED)
    columns = ["longitude", "latitude", "speed"]
    hourly = reports[is_contiguous & is_valid].groupby(["id", "hour"])[columns].mean()
    by_station = hourly.groupby("id")
    return by_station.mean()[by_station.size() == 24]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path, help="the package's usr/share/ncarg/data")
    root = parser.parse_args().root
    for name, table in {"forecast": forecast(root), "stations": stations(root)}.items():
        compression = {"method": "gzip", "mtime": 0}
        path = TARGET / f"wind_{name}.csv.gz"
        table.to_csv(path, index=False, float_format="%.4f", compression=compression)
        mean, skewness = table.speed.mean(), table.speed.skew()
        print(f"{name}: {len(table)} sites, mean {mean:.2f}, skewness {skewness:.2f}")
