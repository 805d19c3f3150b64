"""
A species on a real coast
=========================

An invented species thrives at an elevation of about 600 m, and spreads over land by
diffusion. Where does it settle, and what does it lose if the sea is not a barrier but a
sink?

The elevations of southern Vancouver Island and the mainland opposite are the sample
raster ``topobathy.npz``, which is distributed with Matplotlib.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data
from scipy import ndimage

import lowrank_perron as lrp

with get_sample_data("topobathy.npz") as raster:
    height, latitude, longitude = (
        raster[key].astype(float) for key in ("topo", "latitude", "longitude")
    )

# An islet of one cell at the ideal height would outgrow every real habitat, since
# nothing could leave it. So only the large masses of land are kept.
islands = ndimage.label(height > 0)[0]
land = (islands > 0) & (np.bincount(islands.ravel())[islands] > 500)
growth = np.exp(-(((height - 600) / 300) ** 2)) - 0.3  # a year
degree = 111.2  # km
extent = (
    degree * np.ptp(latitude),
    degree * np.ptp(longitude) * np.cos(np.radians(latitude.mean())),
)

# %%
# Two kinds of shore
# ------------------
# ``mask`` is True on land. NaN cells in ``growth``, or a masked array, would do as
# well. The edges of the map reflect in both cases.

results = {}
for shore in ("neumann", "dirichlet"):
    habitat = lrp.growth_diffusion(
        height.shape, 30, growth, extent=extent, mask=land, mask_boundary=shore
    )
    results[shore] = lrp.eigs_nonneg_lowrank(habitat)
    print(
        f"{shore} shore: the population grows at {results[shore].eigenvalue:.4f} a year"
    )

# %%
# Where it lives
# --------------
# A coast is not of low rank, so the problem is solved at full size. ``uncompressed`` is
# that solution, and is exactly zero at sea.

fig, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained", sharey=True)
titles = "The shore reflects", "The shore absorbs"
for ax, result, title in zip(axes, results.values(), titles, strict=True):
    density = result.uncompressed.toarray()
    shown = np.ma.array(density / density.max(), mask=~land)
    image = ax.pcolormesh(longitude - 360, latitude, shown, cmap="YlGn")
    ax.contour(longitude - 360, latitude, land, [0.5], colors="black", linewidths=0.5)
    ax.set(title=title, xlabel="longitude", facecolor="lightsteelblue")
axes[0].set_ylabel("latitude")
fig.colorbar(image, ax=axes, label="density, relative to its peak")
plt.show()
