"""Trace a closed contour round a coin, with its uncertainty.

Each node is a ray from a point inside the coin, and its state is the radius of the rim on that ray.
Neighbouring rays have nearly the same radius, and the last ray is a neighbour of the first.
A wedge is painted over the top of the coin, and the model is not told where: the state also says
whether the rim is covered. Radius and cover change independently, so the edges are their product.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage, sparse
from skimage import data

import ringpass as rp

RAYS, RADII = 120, np.arange(8, 40, 0.25)
WIGGLE = 0.4  # pixels by which the radius typically changes from one ray to the next
CONTRAST = 6.0  # a fall in brightness of this many grey levels a pixel is worth one nat
FAINTEST = 1.0  # nats of contrast below which a rim is likelier covered than seen
SWITCH = 0.01  # the chance that the cover begins or ends at a ray
COVERED = 30  # degrees on either side of the top


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--centre", nargs=2, type=float, default=[54, 155], metavar=("ROW", "COL"))
    parser.add_argument("--output", default="contour.png")
    arguments = parser.parse_args()

    image, centre = data.coins().astype(float), np.array(arguments.centre)[:, None]
    down, right = np.indices(image.shape) - centre[..., None]
    image[-down > np.hypot(down, right) * np.cos(np.radians(COVERED))] = 128
    angles = np.arange(RAYS) * 2 * np.pi / RAYS
    outward = np.array([-np.cos(angles), np.sin(angles)])
    points = centre[..., None] + outward[..., None] * RADII
    brightness = ndimage.map_coordinates(ndimage.gaussian_filter(image, 1), points, mode="nearest")
    contrast = -np.gradient(brightness, RADII, axis=1) / CONTRAST
    log_evidence = np.column_stack([contrast, np.full(RAYS, FAINTEST)])

    offsets, size = np.arange(-6, 7), len(RADII)
    weights = np.exp(-0.5 * (offsets * (RADII[1] - RADII[0]) / WIGGLE) ** 2)
    band = sparse.diags_array(weights, offsets=offsets, shape=(size, size))
    cover = [[1 - SWITCH, SWITCH], [SWITCH, 1 - SWITCH]]
    # A rim that is seen reads the contrast at its radius, and every covered one the last column.
    columns = np.r_[np.arange(size), np.full(size, size)]
    ring = rp.DiscreteRing(rp.kronecker(cover, band)).with_tied_evidence(columns)
    joint = ring.smooth(log_evidence).marginals.reshape(RAYS, 2, size)
    marginals, hidden = joint.sum(axis=1), joint[:, 1].sum(axis=1)
    mean = marginals @ RADII
    spread = np.sqrt((marginals * (RADII - mean[:, None]) ** 2).sum(axis=1))
    draws = RADII[ring.sample(log_evidence, 500, rng=0) % size]
    areas = np.pi * (draws**2).mean(axis=1)
    print(f"radius {mean.mean():.1f} px, uncertain by {spread.min():.2f} to {spread.max():.2f} px")
    print(f"area {areas.mean():.0f} px², uncertain by {areas.std():.0f} px²")
    print(f"covered {360 * hidden.mean():.0f} degrees")

    figure, (photo, unrolled) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
    photo.imshow(image, cmap="gray")
    closed = np.arange(RAYS + 1) % RAYS
    for radius in draws[:30]:
        photo.plot(*(centre + outward * radius)[::-1, closed], "C1", alpha=0.4, linewidth=0.7)
    photo.lines[0].set_label("30 posterior draws")
    photo.plot(*(centre + outward * mean)[::-1, closed], "C0", label="mean")
    photo.legend(loc="lower center", ncols=2)
    row, column = arguments.centre
    photo.set(xlim=(column - 40, column + 40), ylim=(row + 40, row - 40), xticks=[], yticks=[])
    photo.text(column, row - 34, "cover", color="white", ha="center")
    photo.set_title("The rim of a partly covered coin")
    unrolled.pcolormesh(np.degrees(angles), RADII, brightness.T, cmap="gray")
    rp.plot.band(mean, spread, x=np.degrees(angles), color="C1", ax=unrolled)
    covered = hidden > 0.5
    unrolled.plot(np.degrees(angles[covered]), mean[covered], "C3.", label="found to be covered")
    unrolled.legend()
    unrolled.set(xlabel="degrees clockwise from the top", ylabel="radius (px)")
    unrolled.set(title="Unrolled, with two standard deviations")
    figure.savefig(arguments.output)


if __name__ == "__main__":
    main()
