"""Restore closed outlines from noisy points with a stretch missing, as rings of unequal length.

The ring and the chain are given the noise and the smoothness, and take all outlines in one call.
`fit_periodic` estimates both, for each outline that is drawn.

FILE holds "x y" on each line and a blank line between outlines, as in the cell data set of
geomstats (images by Ashok Prasad). Without it the outlines are made up.
"""

import argparse
import codecs
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import ringpass as rp

NOISE = 2.0
FITTED = "fit_periodic, with its 95% band"
FEWEST = 5  # points in an outline
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def read_outlines(path: Path) -> list[np.ndarray]:
    """Spaces, commas or semicolons part the numbers. Words above the first point are a heading."""
    data = path.read_bytes()
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    if "\0" in text:
        raise ValueError("it is not text in UTF-8, or in UTF-16 with a byte-order mark")
    outlines: list[list[list[float]]] = [[]]
    for number, line in enumerate(text.splitlines(), 1):
        content, comment, _ = line.replace("−", "-").partition("#")
        fields = re.findall(r"[^\s,;\"\x1a]+", content)
        if not fields:
            outlines += [[]] * (not comment and bool(outlines[-1]))
        elif len(fields) == 2 and all(map(NUMBER.fullmatch, fields)):
            outlines[-1].append([float(field) for field in fields])
        elif outlines[0] or NUMBER.fullmatch(fields[0]):
            raise ValueError(f"line {number} is {line!r}, not two numbers such as '12.5 40'")
    found = [np.array(outline) for outline in outlines if outline]
    if not found:
        raise ValueError("it holds no points")
    for number, outline in enumerate(found, 1):
        if len(outline) < FEWEST:
            raise ValueError(
                f"outline {number} has {len(outline)} of the {FEWEST} points that it needs; "
                "a blank line ends an outline"
            )
    return found


def made_up_outlines(rng: np.random.Generator) -> list[np.ndarray]:
    outlines = []
    for n in rng.integers(80, 400, 50):
        angles = np.linspace(0, 2 * np.pi, n, endpoint=False)
        lobes = sum(rng.normal(0, 0.3 / k) * np.cos(k * angles + rng.normal()) for k in range(2, 7))
        outlines.append((n / 4 * (1 + lobes) * [np.cos(angles), np.sin(angles)]).T)
    return outlines


def main(arguments: list[str] | None = None) -> dict[str, float]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, metavar="FILE")
    parser.add_argument("--output", default="outlines.png")
    options = parser.parse_args(arguments)
    rng = np.random.default_rng(0)
    try:
        outlines = read_outlines(options.file) if options.file else made_up_outlines(rng)
    except (OSError, ValueError) as error:
        parser.error(f"cannot read {options.file}: {error}")

    lengths, truth = [len(outline) for outline in outlines], np.concatenate(outlines)
    # Ten points across the first are left out, or a quarter of a short outline.
    gap = np.concatenate([(np.arange(n) + min(5, n // 8)) % n < min(10, n // 4) for n in lengths])
    y = np.where(gap[:, None], np.nan, truth + rng.normal(0, NOISE, truth.shape))

    # The state is position and velocity. Nothing says where an outline lies: a singular prior.
    transition = np.kron([[1, 1], [0, 1]], np.eye(2))
    noise = np.kron(0.1 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]]), np.eye(2))
    ring = rp.GaussianRing.from_periodic(transition, noise, lengths[0])
    chain = rp.GaussianRing.from_markov(transition, noise, lengths[0], 0, 1e6 * np.eye(4))
    found, restored = {}, {}
    print(f"{len(lengths)} outlines of {min(lengths)} to {max(lengths)} points")
    for name, model in ("chain", chain), ("ring", ring):
        restored[name] = model.smooth(y, NOISE**2, np.eye(2, 4), lengths=lengths).means[:, :2]
        squares = (restored[name] - truth) ** 2
        found[f"{name} seen"], found[f"{name} gap"] = (
            squares[at].mean() ** 0.5 for at in (~gap, gap)
        )
        print(
            f"{name}: off by {found[f'{name} seen']:.2f} where the points have noise {NOISE:g}, "
            f"and by {found[f'{name} gap']:.2f} in the gap"
        )

    figure = plt.figure(figsize=(10, 6.5), layout="constrained")
    for i, nodes in enumerate(np.split(np.arange(len(y)), np.cumsum(lengths))[:-1][:6]):
        ax, closed = figure.add_subplot(2, 3, i + 1), np.append(nodes, nodes[:1])
        spline = rp.fit_periodic(nodes, y[nodes], len(nodes), shared=True, correlation=0)
        rp.plot.curve(spline, y=y[nodes], color="C2", ax=ax)
        ax.lines[0].set_label("noisy points")
        ax.lines[1].set_label(FITTED)
        ax.plot(*truth[closed].T, color="black", linewidth=0.6, label="true outline")
        ax.plot(*restored["chain"][nodes].T, color="C1", linewidth=1, label="chain, cut in the gap")
        ax.plot(
            *restored["ring"][closed].T, color="C0", linewidth=1, label="ring, given the smoothness"
        )
        ax.set(xticks=[], yticks=[], frame_on=False)
        ax.set_title(f"{len(nodes)} points, estimated noise {spline.noise_scale:.1f}", size=10)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.suptitle("Where points are missing, a ring closes the outline and a chain runs off")
    figure.savefig(options.output, dpi=120)
    return found


if __name__ == "__main__":
    main()
