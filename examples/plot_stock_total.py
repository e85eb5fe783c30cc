"""
The total of a stock, by fishing area
=====================================

A simulated trawl survey: 200 hauls, of which about half are empty. How many tonnes lie in each of
three areas? The noise-free field is only the median haul, so adding up its map gives too little.
"""

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import shapely

from skmvn import AutoField, GaussianField, predict_regions

# The sea is 120 km by 80, in cells of 4 km². Densities are in tonnes a km².
rng = np.random.default_rng(0)
cells = np.stack(np.meshgrid(np.arange(1.0, 120, 2), np.arange(1.0, 80, 2)), axis=-1).reshape(-1, 2)
params = {"location": 0, "scale": 1, "length_scale": 25, "nugget": 0.6}
nature = GaussianField(nu=1.5, params=params, optimizer=None).fit(cells[[0, -1]], [0, 1])
density = np.maximum(nature.sample_y(cells, random_state=1, conditional=False)[:, 0], 0) ** 2
hauls = rng.choice(len(cells), 200, replace=False)

areas = geopandas.GeoSeries(
    {
        "West": shapely.Polygon([(0, 0), (56, 0), (30, 80), (0, 80)]),
        "North": shapely.Polygon([(43, 40), (120, 52), (120, 80), (30, 80)]),
        "South": shapely.Polygon([(56, 0), (120, 0), (120, 52), (43, 40)]),
    }
)

field = AutoField(floor=0, random_state=0).fit(cells[hauls], density[hauls])
options = {"by": areas, "weights": 4, "statistic": "total", "random_state": 0}
totals = predict_regions(field, cells, **options)
totals["noise-free"] = predict_regions(field, cells, include_noise=False, **options)["mean"]
totals["true"] = [4 * density[shapely.contains_xy(area, cells)].sum() for area in areas]
print(totals.round())

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
image = left.imshow(field.predict(cells).reshape(40, 60), origin="lower", extent=(0, 120, 0, 80))
figure.colorbar(image, label="expected tonnes a km²")
areas.boundary.plot(ax=left, color="white")
for name, centre in areas.centroid.items():
    left.text(centre.x, centre.y, name, color="white", ha="center")
left.set(xlabel="km east", ylabel="km north")

reach = [totals["mean"] - totals["5%"], totals["95%"] - totals["mean"]]
right.errorbar(totals.index, totals["mean"], reach, fmt="o", label="predicted, with 90% interval")
right.plot(totals["true"], "k_", markersize=20, label="true")
right.plot(totals["noise-free"], "x", label="sum of the noise-free map")
right.set(ylabel="tonnes", xmargin=0.3, ylim=(0, None))
right.legend()
plt.show()
