"""Choose a variable star's period among Lomb-Scargle's candidates, and fold its light curve.

Lomb-Scargle fits one sinusoid, so for a binary with two unequal eclipses it finds half the period.
The marginal likelihood of a curve of any shape tells the multiples apart.

FILE is a table with a row for each observation and columns of days, magnitudes and their errors:
in that order, or headed t, mag and magerr. Without it the star is made up.
"""

import argparse
import codecs
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import find_peaks, lombscargle

import ringpass as rp

MULTIPLES = 0.5, 1, 2, 3, 4
NAMES = r"t|time|days?|.?jd", r"mag|magnitudes?", r".*err.*|sigma"


def read_star(path: Path) -> np.ndarray:
    """Words above the first number are headings. A row with an empty field is left out."""
    data = path.read_bytes()
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    rows, columns, width = [], [0, 1, 2], 3
    for number, line in enumerate(text.replace('"', "").splitlines(), 1):
        fields = re.split(r" *[,;\t] *| +", line.strip(" #"))
        numeric = [bool(re.fullmatch(r"[-+.]?\d[\d.,e+-]*", field, re.I)) for field in fields]
        if not (rows or numeric[0] or (all(numeric[-2:]) and not line.startswith("#"))):
            named = [[i for i, f in enumerate(fields) if re.fullmatch(n, f, re.I)] for n in NAMES]
            if all(named):
                columns, width = [found[0] for found in named], len(fields)
        elif any(fields) and not line.startswith("#"):
            try:
                if any(fields[width:]):
                    raise ValueError
                rows.append([float(fields[i] or "nan") for i in columns])
            except (ValueError, IndexError):
                raise ValueError(f"line {number} is {line!r}, not three numbers") from None
    complete = [row for row in rows if np.isfinite(row).all()]
    if len(complete) < len(rows):
        print(f"Skipping {len(rows) - len(complete)} incomplete rows", file=sys.stderr)
    if len(complete) < 10:
        raise ValueError(f"it has {len(complete)} complete rows of three numbers, and needs 10")
    return np.array(complete).T


def made_up_star(rng: np.random.Generator, period: float = 0.73) -> np.ndarray:
    """Seen on 250 nights in five years."""
    days = rng.choice(1800, 250, replace=False) + rng.uniform(-0.2, 0.2, 250)
    angles, errors = 2 * np.pi * days / period, rng.uniform(0.015, 0.04, 250)
    eclipses = 0.6 * np.exp(12 * (np.cos(angles - 2) - 1)) + 0.3 * np.exp(
        -12 * (np.cos(angles - 2) + 1)
    )
    return np.array(
        [days, rng.normal(14.8 + 0.08 * np.cos(2 * angles - 4) + eclipses, errors), errors]
    )


def main(arguments: list[str] | None = None) -> dict[str, float]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, metavar="FILE")
    parser.add_argument("--shortest", type=float, default=6, help="period to look for, in hours")
    parser.add_argument("--output", default="light_curve.png")
    options = parser.parse_args(arguments)
    try:
        star = read_star(options.file) if options.file else made_up_star(np.random.default_rng(0))
    except (OSError, ValueError) as error:
        parser.error(f"cannot read {options.file}: {error}")
    days, magnitudes, errors = star

    def power(cycles_a_day: np.ndarray) -> np.ndarray:
        parts = np.array_split(2 * np.pi * cycles_a_day, len(cycles_a_day) // 2000 + 1)
        return np.concatenate([lombscargle(days, magnitudes - magnitudes.mean(), p) for p in parts])

    step = 0.25 / np.ptp(days)
    frequencies = np.arange(4 * step, 24 / options.shortest, step)
    peaks, found = find_peaks(power(frequencies), height=0)
    closer = [
        frequencies[i] + step * np.linspace(-1, 1, 101)
        for i in peaks[found["peak_heights"].argsort()[:-4:-1]]
    ]
    candidates = [1 / near[power(near).argmax()] for near in closer]

    days -= days[magnitudes.argmax()] - candidates[0] / 2  # keeps the deepest eclipse off the edge
    periods = np.outer(candidates, MULTIPLES).ravel()
    fits = [rp.fit_periodic(days, magnitudes, period, sigma=errors) for period in periods]
    likelihoods = np.array([fit.log_likelihood for fit in fits])
    best, highest = fits[likelihoods.argmax()], fits[MULTIPLES.index(1)]
    print(f"Lomb-Scargle's highest peak: {24 * highest.period:.3f} hours")
    print(f"greatest marginal likelihood: {24 * best.period:.3f} hours")

    _, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    for ax, fit, name in (
        (axes[0], highest, "Periodogram's peak"),
        (axes[2], best, "Likeliest period"),
    ):
        rp.plot.curve(fit, days, magnitudes, ax=ax).invert_yaxis()
        ax.set_title(f"{name}: {24 * fit.period:.3f} hours")
        ax.set(xlabel="days into the period", ylabel="magnitude")
    axes[1].plot(24 * periods, likelihoods, "o", color="0.5")
    axes[1].plot(24 * highest.period, highest.log_likelihood, "C1o", label="periodogram's peak")
    axes[1].plot(24 * best.period, best.log_likelihood, "C0o", label="likeliest")
    axes[1].set(title="Candidate periods", xlabel="period (hours)", ylabel="log-likelihood")
    axes[1].legend(loc="right", bbox_to_anchor=(1, 0.33), fontsize="small")
    plt.savefig(options.output, dpi=120)
    return {"Lomb-Scargle": 24 * highest.period, "best": 24 * best.period}


if __name__ == "__main__":
    main()
