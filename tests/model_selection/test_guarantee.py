import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmvn import ConservativeExcursionSet, GaussianField
from skmvn.model_selection import guarantee_check
from tests.field.models import GAUSSIAN, gaussian_data

X, Y = gaussian_data(120)
TRUE = GaussianField(nu=1.5, params=GAUSSIAN, optimizer=None)
SPLIT = [(np.arange(80), np.arange(80, 120))]


@pytest.mark.parametrize("side", ["above", "below", "either"])
def test_it_counts_the_sets_sites_that_were_measured_on_the_wrong_side(side):
    model = ConservativeExcursionSet(TRUE, threshold=np.median(Y), side=side, random_state=0)
    spoilt = np.r_[Y[:80], 2 * np.median(Y) - Y[80:]]
    table = guarantee_check(model, pd.DataFrame(X, columns=["a", "b"]), spoilt, cv=SPLIT)
    assert model.domain is None and not model.include_noise
    found = model.set_params(domain=X[80:], include_noise=True).fit(X[:80], Y[:80])
    size = found.mask_.sum()
    assert size > 3 and table.to_dict("records") == [{"size": size, "n_wrong": size, "held": False}]


def test_under_the_true_model_sets_hold_as_often_as_they_say():
    model = ConservativeExcursionSet(TRUE, side="either", confidence=0.7, random_state=0)
    tables = [guarantee_check(model, *gaussian_data(120, seed), cv=SPLIT) for seed in range(150)]
    # Sites enter one at a time, which leaves a set up to 0.05 safer than it need be.
    assert pd.concat(tables).held.mean() == pytest.approx(0.72, abs=3 * np.sqrt(0.21 / 150))


def test_pipelines_groups_and_workers():
    model = ConservativeExcursionSet(TRUE, random_state=0)
    options = {"cv": GroupKFold(3), "groups": np.arange(120) % 3}
    outside = guarantee_check(make_pipeline(StandardScaler(), model), X, Y, **options)
    model.set_params(estimator=make_pipeline(StandardScaler(), TRUE))
    assert len(outside) == 3 and outside.equals(guarantee_check(model, X, Y, n_jobs=2, **options))
    with pytest.raises(ValueError, match="must be a ConservativeExcursionSet"):
        guarantee_check(TRUE, X, Y, cv=3)
