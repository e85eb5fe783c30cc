import numpy as np
import pytest
from scipy.stats import skew
from sklearn.gaussian_process.kernels import Matern

from skmvn.datasets import load_wind, make_skew_normal_field


def test_the_forecast_has_its_published_moments():
    wind = load_wind()
    assert wind.data.shape == (6045, 2) and wind.frame is None
    assert (round(wind.target.mean(), 2), round(skew(wind.target), 2)) == (5.42, 1.03)
    assert "NCEP" in wind.DESCR and "University Corporation for Atmospheric Research" in wind.DESCR


def test_the_stations_as_a_frame():
    X, y = load_wind("stations", return_X_y=True, as_frame=True)
    assert list(X.columns) == ["longitude", "latitude"] and len(y) == 273
    assert (
        X.longitude.between(-125, -66).all()
        and X.latitude.between(24, 50).all()
        and y.between(0, 20).all()
    )
    with pytest.raises(ValueError, match="name must be one of"):
        load_wind("saudi")


def test_the_hourly_reports_average_to_the_daily_means():
    hourly, daily = (load_wind(name, as_frame=True) for name in ("hourly", "stations"))
    assert hourly.feature_names == ["longitude", "latitude", "hour", "elevation", "temperature"]
    by_station = hourly.frame.groupby("station")
    is_whole = (by_station.size() == 24).to_numpy()
    assert is_whole.mean() > 0.8 and hourly.frame.calm.equals(hourly.target.eq(0).rename("calm"))
    np.testing.assert_allclose(by_station.speed.mean()[is_whole], daily.target[is_whole], atol=1e-3)


def test_the_simulation_has_the_papers_sites_and_law():
    whitened = []
    for seed in range(200):
        X, y = make_skew_normal_field(16, random_state=seed)
        assert np.all(X * 15 % 1 < 0.8) and len(np.unique(np.floor(X * 15), axis=0)) == 16
        kernel = Matern(0.3, nu=0.5)(X)
        factor = np.linalg.cholesky(kernel + (1 - 2 / np.pi) * kernel @ kernel)
        whitened.append(np.linalg.solve(factor, y - np.sqrt(2 / np.pi) * kernel.sum(axis=1)))
    assert np.abs(np.mean(whitened, axis=0)).max() < 4.5 / np.sqrt(200)
    assert np.mean(np.square(whitened)) == pytest.approx(1, abs=4.5 * np.sqrt(2 / 3200))
