"""A smooth stand-in for the mean of agents, within a box: a quadratic for each measurement."""

from typing import Any, NamedTuple

import numpy as np

from viro_hpc.search.runner import Numbers

_MOST_CROSSED = 6  # with more parameters, their products are left out


def _terms(places: Numbers) -> Numbers:
    x = 2 * np.atleast_2d(places) - 1
    pairs = (
        np.triu_indices(x.shape[1]) if x.shape[1] <= _MOST_CROSSED else np.diag_indices(x.shape[1])
    )
    return np.column_stack([np.ones(len(x)), x, x[:, pairs[0]] * x[:, pairs[1]]])


def points_needed(dimensions: int) -> int:
    return 2 * _terms(np.zeros(dimensions)).size + 6


class Emulator(NamedTuple):
    """Its own unit cube is the box from `low` to `high`. It can be sent as JSON."""

    low: list[float]
    high: list[float]
    floor: float = 0.0
    weights: Any = None

    def outer(self, place: Any) -> Numbers:
        return np.asarray(self.low + np.subtract(self.high, self.low) * place)

    def trained(self, places: Numbers, predictions: list[Any], floor: float) -> "Emulator":
        known = [place for place, each in enumerate(predictions) if each is not None]
        logs = np.log(np.array([predictions[place] for place in known]) + floor)
        return self._replace(
            floor=floor, weights=np.linalg.lstsq(_terms(places[known]), logs)[0].tolist()
        )

    def predict(self, place: Numbers) -> Numbers:
        return np.maximum(np.exp(_terms(place)[0] @ np.asarray(self.weights)) - self.floor, 0)
