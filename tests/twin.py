"""The agent model as the paper states it: whole-array multinomial draws, every site, every step.

It shares no code with the package. Tests compare distributions with it, and benchmarks times.
"""

from dataclasses import dataclass

import numpy as np


@dataclass
class Twin:
    """The last `axes` axes of the arrays are space. Any before them are independent replicates."""

    uninfected: np.ndarray
    infected: np.ndarray
    virus: np.ndarray
    rng: np.random.Generator
    axes: int = 2
    pressure: bool = False
    explicit: bool = True
    p: float = 1.87e-2
    q: float = 4.17e-2
    D: float = 1.88e-4
    K: float = 1e4
    q_v: float = 0.167
    alpha: float = 580.0
    beta: float = 7e-4
    D_v: float = 1e-2
    dx: float = 0.1
    dt: float = 0.02

    def _crossings(self):
        """For each direction: the sites that have a neighbour there, and those neighbours."""
        for axis in range(self.axes):
            low = (..., slice(None, -1), *[slice(None)] * axis)
            high = (..., slice(1, None), *[slice(None)] * axis)
            yield from ((low, high), (high, low))

    def _draw(self, cells, chances):
        """Cells by action. Resting comes first, as NumPy stops once all cells are placed."""
        shares = np.stack([1 - chances.sum(axis=0), *chances], axis=-1)
        return np.moveaxis(self.rng.multinomial(cells, shares), -1, 0)[1:]

    def step(self):
        size, moves = self.dx**self.axes, 2 * self.axes
        density = (self.uninfected + self.infected) / size
        chances = np.zeros((moves + 2, *density.shape))
        for direction, (here, there) in enumerate(self._crossings()):
            push = np.maximum(density[here] - density[there], 0) / self.K if self.pressure else 1
            chances[direction][here] = self.D * self.dt / self.dx**2 * push
        growth = self.dt * self.p * (1 - density / self.K)
        steady = self.alpha * self.q / self.q_v * self.infected / size if not self.explicit else 0
        chances[moves] = np.abs(growth)
        chances[moves + 1] = self.dt * self.beta / self.K * (self.virus + steady)
        healthy = self._draw(self.uninfected, chances)
        chances[moves] = self.dt * self.q
        sick = self._draw(self.infected, chances[:-1])

        newly, lysed = healthy[moves + 1], sick[moves]
        self.uninfected += np.where(growth > 0, 1, -1) * healthy[moves] - newly
        self.infected += newly - lysed
        virus = self.virus * (1 - self.dt * self.q_v) + self.alpha / size * lysed
        for direction, (here, there) in enumerate(self._crossings()):
            for cells, actions in ((self.uninfected, healthy), (self.infected, sick)):
                cells[here] -= actions[direction][here]
                cells[there] += actions[direction][here]
            virus[here] += self.D_v * self.dt / self.dx**2 * (self.virus[there] - self.virus[here])
        if self.explicit:
            self.virus = virus
