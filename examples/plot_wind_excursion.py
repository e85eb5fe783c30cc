"""
Where is the wind above 8 m/s?
==============================

An ``AutoField`` is fitted to 500 of the forecast's sites. The set is found among the others,
and checked against their true values, which the model never saw.
"""

import matplotlib.pyplot as plt
from sklearn.model_selection import train_test_split

from skmvn import AutoField, ConservativeExcursionSet
from skmvn.datasets import load_wind
from skmvn.plot import ExcursionSetDisplay

X, y = load_wind(return_X_y=True, as_frame=True)
X_train, X_test, y_train, y_test = train_test_split(X, y, train_size=500, random_state=0)
field = AutoField(metric="geographic", random_state=0)
model = ConservativeExcursionSet(
    field, threshold=8, include_noise=True, domain=X_test, random_state=0
)
model.fit(X_train, y_train)

for name, mask in {"joint": model.mask_, "pointwise": model.coverage_ >= 0.95}.items():
    print(
        f"95% {name} set: {mask.sum()} sites, of which {(y_test[mask] < 8).sum()} are below 8 m/s"
    )
print(f"In truth {(y_test >= 8).sum()} of the {len(y_test)} sites are above.")

# %%
# Under the fitted model, the joint set has no false site 19 times in 20. The guarantee is only as
# good as the model, and real wind has heavier tails than a plain field allows.
display = ExcursionSetDisplay.from_estimator(model)
plt.show()
