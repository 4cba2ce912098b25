"""A target at nearly constant velocity, whose destination and arrival time are inferred online."""

from collections import defaultdict

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import optimize

import ringpass as rp
from ringpass.gaussian import DestinationFilter, discretize, kinematic

from .trips import (
    STYLES,
    Floats,
    Trip,
    draw_destinations,
    other_ends,
    report,
    straight_line,
    thirds,
)


def follow(tracker: DestinationFilter, trip: Trip, variance: float) -> list[DestinationFilter]:
    """The filter after each fix."""
    history = [tracker]
    for time, fix in zip(*trip, strict=True):
        history.append(history[-1].update(time, fix, variance))
    return history[1:]


def draw_inference(
    history: list[DestinationFilter],
    names: list[str],
    goal: int,
    arrival: float,
    panels: list[Axes],
) -> None:
    plane, goals, clock = panels
    minutes, last = np.array([tracker.time / 60 for tracker in history]), history[-1]
    chances = np.array([tracker.destination_probabilities for tracker in history])
    places = dict(zip(names, last.destinations, strict=True))
    draw_destinations(plane, goals, places, goal, minutes, chances)
    levels = np.cumsum([tracker.arrival_probabilities for tracker in history], axis=1)
    low, median, high = (last.arrival_times[(levels < q).sum(axis=1)] / 60 for q in (0.1, 0.5, 0.9))
    clock.fill_between(minutes, low, high, alpha=0.25, label="80% interval")
    clock.plot(minutes, median, label="median")
    clock.axhline(arrival / 60, color="k", linewidth=1, label="true")
    elapsed = "minutes since the start"
    goals.set(title="Destination, as the fixes arrive", xlabel=elapsed, ylabel="probability")
    clock.set(title="Arrival time, as the fixes arrive", xlabel=elapsed, ylabel="arrival (minutes)")
    clock.legend()


def simulated(
    tracks: int = 20, n: int = 30, intensity: float = 0.002, noise: float = 30.0
) -> Figure:
    """Ships make for one of three harbours. Forecast the last third of each voyage."""
    rng, port = np.random.default_rng(0), np.array([500e3, 5400e3])
    harbours = port + np.array([[9e3, 4e3], [10e3, 0], [9e3, -4e3]])
    arrivals, start, spread = 60.0 * np.arange(20, 61), [*port, 4, 0], [0, 0, 1, 1]
    fresh = DestinationFilter(
        np.eye(4, k=2), [0, 0, intensity, intensity], start, spread, harbours, arrivals
    )
    figure, panels = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    squares, right, seen = defaultdict(list), 0, 2 * n // 3
    for track in range(tracks):
        goal, arrival = rng.integers(len(harbours)), rng.choice(arrivals)
        times = np.array([0, *np.sort(rng.uniform(0, arrival, n - 2)), arrival])
        dynamics = kinematic(np.diff(times), intensity, dimensions=2)
        chain = rp.GaussianRing.from_markov(*dynamics, n, start, np.diag(spread))
        # A voyage is the chain given its last position; the start's velocity is drawn first.
        ends, first = np.full((n, 2), np.nan), rng.normal(start, np.sqrt(spread))
        ends[-1] = harbours[goal]
        voyage = rp.GaussianRing.from_markov(*dynamics, n, first, np.zeros((4, 4)))
        truth = voyage.sample(ends, 0, np.eye(2, 4), rng=rng)[:, :2]
        fixes = rng.normal(truth, noise)
        fixes[seen:] = np.nan
        history = follow(fresh, (times[:seen], fixes[:seen]), noise**2)
        right += history[-1].destination_probabilities.argmax() == goal
        paths = {
            "reciprocal": history[-1].forecast(times[seen:]).means[:, :2],
            "Markov": chain.filter(fixes, noise**2, np.eye(2, 4)).means[seen:, :2],
        }
        for name, path in paths.items():
            squares[name].extend(((path - truth[seen:]) ** 2).sum(axis=1))
            if track == 0:
                panels[0].plot(*path.T, STYLES[name], label=f"{name} forecast")
        if track == 0:
            panels[0].plot(*fixes.T, ".", color="0.6", label="fixes")
            panels[0].plot(*truth.T, "k", linewidth=1, label="track")
            draw_inference(history, ["north", "east", "south"], goal, arrival, panels)
    report(f"last third of {tracks} tracks", squares)
    print(f"The likeliest harbour was right for {right} of {tracks} tracks")
    panels[0].set(title="One track", xlabel="metres east", ylabel="metres north", aspect="equal")
    panels[0].legend(loc="lower left", fontsize="small")
    return figure


class Bus:
    """Position and velocity in the plane. Stop and go adds a second velocity that soon dies away.

    The levels are the variance of a fix, the intensity of each velocity, and the rate of decay.
    """

    def __init__(self, levels: Floats) -> None:
        self.variance, d = levels[0], 4 if len(levels) == 2 else 6
        drift = [[0, 1], [0, 0]] if d == 4 else [[0, 1, 1], [0, 0, 0], [0, 0, -levels[3]]]
        self.dynamics = np.kron(drift, np.eye(2)), np.repeat([0, *levels[1:3]], 2)
        self.start, self.matrix = (
            (np.zeros(d), np.diag([np.inf] * 2 + [25] * (d - 2))),
            np.eye(2, d),
        )

    @classmethod
    def fit(cls, trips: list[Trip], guess: list[float]) -> "Bus":
        def cost(logs: Floats) -> float:
            bus = cls(np.exp(logs))
            return -sum(bus.chain(t).log_likelihood(y, bus.variance, bus.matrix) for t, y in trips)

        bounds = [(np.log(25), 12), *[(-15, 5)] * (len(guess) - 1)]  # no fix is better than 5 m
        return cls(np.exp(optimize.minimize(cost, np.log(guess), bounds=bounds).x))

    def chain(self, seconds: Floats) -> rp.GaussianRing:
        steps = discretize(*self.dynamics, np.diff(seconds))
        return rp.GaussianRing.from_markov(*steps, len(seconds), *self.start)

    def follow(self, trip: Trip, goals: Floats, arrivals: Floats) -> list[DestinationFilter]:
        model = *self.dynamics, *self.start, goals, arrivals
        return follow(DestinationFilter(*model, destination_covariance=30**2), trip, self.variance)


def fit_buses(trips: list[Trip], hidden: int) -> dict[str, Bus]:
    seen = [(t[thirds(t) != hidden], y[thirds(t) != hidden]) for t, y in trips]
    guesses = {"constant velocity": [100, 0.1], "stop and go": [100, 1e-3, 1, 0.1]}
    return {name: Bus.fit(seen, guess) for name, guess in guesses.items()}


def buses(trips: list[Trip]) -> Figure:
    """The same two gaps; then the last again, without knowing which end it is or when."""
    figure, panels = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    middle, known, inferred, delays = (defaultdict(list) for _ in range(4))
    arrivals = np.median([seconds[-1] for seconds, _ in trips]) * np.linspace(0.4, 2, 81)
    bridging, forecasting = fit_buses(trips, 1), fit_buses(trips, 2)
    right = dict.fromkeys(forecasting, 0)
    for trip, (seconds, places) in enumerate(trips):
        end, gap = other_ends(trips, trip)[:, 1].mean(axis=0), thirds(seconds) == 1
        y = np.where(gap[:, None], np.nan, places)
        paths = {
            name: bus.chain(seconds).smooth(y, bus.variance, bus.matrix).means[gap, :2]
            for name, bus in bridging.items()
        }
        paths["straight line"] = straight_line((seconds[~gap], y[~gap]), end, 0, seconds[gap])
        for name, path in paths.items():
            middle[name].extend(((path - places[gap]) ** 2).sum(axis=1))

        # Two made-up ends lie as far away as the real one, 30 degrees to either side.
        turned = complex(*(end - places[0])) * np.exp(1j * np.radians([0, 30, -30]))
        goals, gap = places[0] + np.column_stack([turned.real, turned.imag]), thirds(seconds) == 2
        seen, ahead, outcomes = (seconds[~gap], places[~gap]), seconds[gap], {}
        for name, bus in forecasting.items():
            told, history = bus.follow(seen, [end], seconds[-1]), bus.follow(seen, goals, arrivals)
            forecasts = (h[-1].forecast(ahead).means[:, :2] for h in (told, history))
            outcomes[name] = *forecasts, history[-1].arrival_probabilities @ arrivals
            right[name] += history[-1].destination_probabilities.argmax() == 0
        # The line is told the end, and keeps the pace at which the bus has closed on it so far.
        whole, left = np.linalg.norm(end - seen[1][[0, -1]], axis=1)
        paced = seen[0][-1] * whole / (whole - left)
        lines = (straight_line(seen, end, arrival, ahead) for arrival in (seconds[-1], paced))
        outcomes["straight line"] = *lines, paced
        for name, (told, untold, arrival) in outcomes.items():
            known[name].extend(((told - places[gap]) ** 2).sum(axis=1))
            inferred[name].extend(((untold - places[gap]) ** 2).sum(axis=1))
            delays[name].append(((arrival - seconds[-1]) / 60) ** 2)
            if trip == 0:
                panels[0].plot(*untold.T, STYLES[name], label=f"forecast: {name}")
        if trip == 0:
            panels[0].plot(*seen[1].T, ".", color="0.6", label="fixes seen")
            panels[0].plot(*places[gap].T, "k.", markersize=3, label="fixes to come")
            draw_inference(history, ["terminus", "decoy A", "decoy B"], 0, seconds[-1], panels)
    report(f"middle third of {len(trips)} trips", middle)
    report("last third, end and arrival time known", known)
    report("last third, arrival time inferred", inferred)
    report("arrival time", delays, "minutes")
    for name, count in right.items():
        print(f"{name}: the likeliest of 3 ends was right for {count} of {len(trips)} trips")
    panels[0].set(title="One trip", xlabel="metres east", ylabel="metres north", aspect="equal")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower left", ncols=5)
    return figure
