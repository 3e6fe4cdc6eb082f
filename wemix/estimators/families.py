"""The likelihood of one unit, as a function of its linear predictor η."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from wemix.stacks import Array

_LARGEST_EXPONENT = 300.0


class Likelihood(ABC):
    """Holds the outcomes. Arguments named `rows` pick those that η's last axis runs over."""

    def __init__(self, y: Array) -> None:
        self.y = y

    @abstractmethod
    def value_and_slope(self, eta: Array, rows: slice = slice(None)) -> tuple[Array, Array]:
        """The log-likelihood and its derivative."""

    @abstractmethod
    def fisher(self, eta: Array) -> tuple[Array, Array]:
        """The expected information and its derivative."""

    def newton_terms(self, eta: Array) -> tuple[Array, Array]:
        """The slope, and minus the second derivative."""
        return self.value_and_slope(eta)[1], self.fisher(eta)[0]

    @abstractmethod
    def first_guess(self) -> Array:
        """An η near each outcome."""

    @abstractmethod
    def escapes(self) -> Array:
        """+1 or −1 where the likelihood rises for ever as η goes that way; otherwise 0."""

    @staticmethod
    @abstractmethod
    def mean(eta: Array) -> Array:
        """The inverse link."""

    @staticmethod
    @abstractmethod
    def latent_variance(log_mean: float, random_variance: float) -> float:
        """The unit-level variance on the scale of η. `log_mean` is log E exp(η) at zero effects."""


class _Binary(Likelihood):
    def escapes(self) -> Array:
        return 2 * self.y - 1

    def first_guess(self) -> Array:
        return self.escapes()


class Logit(_Binary):
    def value_and_slope(self, eta: Array, rows: slice = slice(None)) -> tuple[Array, Array]:
        sign = 2 * self.y[rows] - 1
        value = eta * sign  # In place from here on: this is the quadrature's inner loop.
        total = np.exp(np.minimum(value, _LARGEST_EXPONENT, out=value))
        total += 1
        slope = sign / total
        value -= np.log(total, out=total)
        return value, slope

    def fisher(self, eta: Array) -> tuple[Array, Array]:
        odds = np.exp(-np.abs(eta))
        information = odds / (1 + odds) ** 2
        return information, information * np.copysign((1 - odds) / (1 + odds), -eta)

    @staticmethod
    def mean(eta: Array) -> Array:
        return special.expit(eta)

    @staticmethod
    def latent_variance(log_mean: float, random_variance: float) -> float:
        return np.pi**2 / 3


class Probit(_Binary):
    def value_and_slope(self, eta: Array, rows: slice = slice(None)) -> tuple[Array, Array]:
        sign = 2 * self.y[rows] - 1
        return special.log_ndtr(sign * eta), sign * _mills(sign * eta)

    def fisher(self, eta: Array) -> tuple[Array, Array]:
        up, down = _mills(eta), _mills(-eta)
        return up * down, up * down * (down - up - 2 * eta)

    def newton_terms(self, eta: Array) -> tuple[Array, Array]:
        sign = self.escapes()
        slope = sign * _mills(sign * eta)
        return slope, slope * (slope + eta)

    @staticmethod
    def mean(eta: Array) -> Array:
        return special.ndtr(eta)

    @staticmethod
    def latent_variance(log_mean: float, random_variance: float) -> float:
        return 1.0


def _mills(t: Array) -> Array:
    """φ(t) / Φ(t)."""
    return np.sqrt(2 / np.pi) / special.erfcx(-t / np.sqrt(2))


class Poisson(Likelihood):
    def __init__(self, y: Array) -> None:
        super().__init__(y)
        # Measured from η = log y, the terms stay small when counts are large.
        self._anchor = np.maximum(y, 1.0)
        self._log_anchor = np.log(self._anchor)
        self._constant = y * self._log_anchor - self._anchor - special.gammaln(y + 1)

    def value_and_slope(self, eta: Array, rows: slice = slice(None)) -> tuple[Array, Array]:
        y, anchor, gap = self.y[rows], self._anchor[rows], eta - self._log_anchor[rows]
        excess = anchor * np.expm1(np.minimum(gap, _LARGEST_EXPONENT))
        return y * gap - excess + self._constant[rows], y - anchor - excess

    def fisher(self, eta: Array) -> tuple[Array, Array]:
        mean = np.exp(np.minimum(eta, _LARGEST_EXPONENT))
        return mean, mean

    def first_guess(self) -> Array:
        return np.log(self.y + 0.5)

    def escapes(self) -> Array:
        return np.where(self.y == 0, -1.0, 0.0)

    @staticmethod
    def mean(eta: Array) -> Array:
        return np.exp(eta)

    @staticmethod
    def latent_variance(log_mean: float, random_variance: float) -> float:
        """The lognormal approximation, log(1 + 1/λ), at the mean count λ."""
        return float(np.log1p(np.exp(-log_mean - random_variance / 2)))


LIKELIHOODS: dict[str, type[Likelihood]] = {"logit": Logit, "probit": Probit, "log": Poisson}
