"""How well predictions meet measurements, with the noise's size estimated.

An animal's own size is a normal offset on the scale of the noise, which is integrated out. A value
below a detection limit counts by the chance of that.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import fdtri, log_ndtr

from viro_hpc.job.fit import Fit
from viro_hpc.search.runner import Numbers


class Noise(NamedTuple):
    sd: float
    ratio: float = 0.0  # the variance between animals, over that of the noise


class Likelihood:
    def __init__(self, fit: Fit, parameters: int) -> None:
        points, self.logarithmic = fit.points, fit.noise == "log-normal"
        values, self.below = np.array(points.value), np.array(points.below)
        self._floor, self._seen = values.min() * 1e-9, ~self.below
        self._data = np.log(values) if self.logarithmic else values
        self._least = 1e-7 * (1 if self.logarithmic else values.max())
        names = [
            f"{group}\n{animal}" for group, animal in zip(points.group, points.animal, strict=True)
        ]
        self.animal = np.unique(names, return_inverse=True)[1]
        self._counts = np.bincount(self.animal, self._seen)
        groups, animals = len(set(points.group)), self._counts.size
        own = any(each.get("by") == "animal" for each in fit.parameters.values())
        can = all(points.animal) and animals > groups + 1 and self._counts.max() > 1
        self.by_animal = bool(can and (not own if fit.animals is None else fit.animals))
        self.is_plain = not (self.by_animal or self.below.any())
        # What tells groups apart rests on the number of animals, not of measurements.
        self._units = animals if self.by_animal else int(self._seen.sum())
        self.freedom = self._units - (min(groups, parameters) if self.by_animal else parameters)

    def threshold(self, confidence: float = 0.95) -> float:
        """The rise in deviance at an interval's end. For a linear model it is exact."""
        return self._units * math.log1p(fdtri(1, self.freedom, confidence) / self.freedom)

    def gaps(self, predicted: Numbers) -> Numbers:
        return self._data - (np.log(predicted + self._floor) if self.logarithmic else predicted)

    def residuals(self, gaps: Numbers, noise: Noise) -> Numbers:
        """Their squares sum to the part of the deviance that the predictions decide."""
        if self.is_plain:
            return gaps / noise.sd
        counts = self._counts[self.animal]
        sums, pooled = (
            np.bincount(self.animal, gaps * self._seen)[self.animal],
            1 + counts * noise.ratio,
        )
        seen = (gaps - sums / np.maximum(counts, 1) * (1 - pooled**-0.5)) / noise.sd
        margin = (gaps - sums * noise.ratio / pooled) / (
            noise.sd * np.sqrt(1 + noise.ratio / pooled)
        )
        return np.where(self.below, np.sqrt(-2 * log_ndtr(margin)), seen)

    def deviance(self, gaps: Numbers, noise: Noise) -> float:
        """Minus twice the logarithm of the density of the measurements themselves."""
        scales = (
            self._counts.sum() * math.log(2 * math.pi * noise.sd**2)
            + np.log1p(self._counts * noise.ratio).sum()
        )
        stretch = 2 * self._data[self._seen].sum() * self.logarithmic
        return float(np.square(self.residuals(gaps, noise)).sum() + scales + stretch)

    def best_noise(self, gaps: Numbers) -> Noise:
        plain = max(math.sqrt(np.square(gaps[self._seen]).mean()), self._least)
        if self.is_plain:
            return Noise(plain)

        def noise_at(logs: Numbers) -> Noise:
            return Noise(
                max(plain * math.exp(logs[0]), self._least),
                math.exp(logs[1]) if self.by_animal else 0.0,
            )

        size = 1 + self.by_animal
        options = {
            "initial_simplex": np.vstack([np.zeros(size), -0.7 * np.eye(size)]),
            "xatol": 0.01,
            "fatol": 1e-3,
        }
        found = minimize(
            lambda logs: self.deviance(gaps, noise_at(logs)),
            np.zeros(size),
            method="Nelder-Mead",
            bounds=[(-14, 14)] * size,
            options=options,
        )
        return noise_at(found.x)

    def judge(self, predicted: Numbers | None) -> float:
        """The deviance with the best noise. It is infinite for a run that failed."""
        if predicted is None or not np.isfinite(predicted).all():
            return math.inf
        return self.deviance(gaps := self.gaps(predicted), self.best_noise(gaps))

    def fresh_noise(self, noise: Noise, generator: np.random.Generator) -> Numbers:
        """What another experiment might have added, allowing for the doubt about the noise."""
        sd = noise.sd * math.sqrt(self._units / generator.chisquare(self.freedom))
        own = generator.normal(size=self._counts.size)[self.animal] * math.sqrt(noise.ratio)
        return sd * (generator.normal(size=self.animal.size) + own)
