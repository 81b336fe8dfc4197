"""Keep what calibration circuits have shown of each qubit's readout errors, as they drift."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pennylane_icans.sampling.stored import CALIBRATION_FORM, checked

#: The weight that a new calibration of a qubit leaves to the earlier ones.
_MEMORY = 0.95
#: Earlier calibrations are dropped if a new one differs by this many standard errors.
_JUMP = 4.0
#: A real machine's calibration is dropped after this many seconds.
LIFETIME = 3600.0
#: A qubit is usable if its contrast, which is one less both its rates of error, is at least this.
LEAST_CONTRAST = 0.1
#: Its contrast must also be this many standard errors away from zero.
_SIGMAS = 2.5


class ReadoutError(NamedTuple):
    """The chances that a qubit misreads a 0 and a 1, and the standard error of each."""

    rates: np.ndarray
    deviations: np.ndarray

    @property
    def confusion(self) -> np.ndarray:
        """The chance of each bit that is read (rows), given the true one (columns)."""
        zero, one = self.rates
        return np.array([[1 - zero, one], [zero, 1 - one]])

    def moved(self, signs: np.ndarray) -> ReadoutError:
        """Return the error with each rate moved by so many of its standard errors."""
        return self._replace(rates=self.rates + signs * self.deviations)


#: The errors of some qubits, by name.
Errors = Mapping[str, ReadoutError]


class QubitCounts(NamedTuple):
    """Weighted sums over a qubit's calibration shots, with a prepared 0 and with a prepared 1.

    Attributes:
        shots: of the weights
        errors: of the weights of the shots that were misread
        squares: of the squared weights
        time: when a real machine was last calibrated, in seconds since 1970; zero on a simulator
    """

    shots: np.ndarray
    errors: np.ndarray
    squares: np.ndarray
    time: float

    @property
    def error(self) -> ReadoutError:
        """The estimate. Its standard error allows for misreadings that have not come up yet."""
        effective_shots = self.shots**2 / self.squares
        rates = self.errors / self.shots
        smoothed = (rates * effective_shots + 1) / (effective_shots + 2)  # Laplace's rule
        return ReadoutError(rates, np.sqrt(smoothed * (1 - smoothed) / effective_shots))

    def is_expired(self, now: float) -> bool:
        """Return whether a real machine may have drifted since. A simulator never does."""
        return 0 < self.time < now - LIFETIME

    def renewed(self, new: QubitCounts) -> QubitCounts:
        """Pool these counts with later ones, unless they are old or the qubit has changed."""
        pooled = (self.errors + new.errors + 1) / (self.shots + new.shots + 2)
        variance = pooled * (1 - pooled) * (self.squares / self.shots**2 + 1 / new.shots)
        # One more misreading is allowed for, since a few of them are far from normal.
        change = np.abs(new.error.rates - self.error.rates) - 1 / new.shots
        has_jumped = (change > _JUMP * np.sqrt(variance)).any()
        if has_jumped or new.time - self.time > LIFETIME:
            return new
        return QubitCounts(
            shots=_MEMORY * self.shots + new.shots,
            errors=_MEMORY * self.errors + new.errors,
            squares=_MEMORY**2 * self.squares + new.squares,
            time=new.time,
        )


class Calibration(NamedTuple):
    """All that is known of the readout errors. It is replaced, and never changed.

    Attributes:
        qubits: the counts of each qubit, by a name that tells its device too
        earned: the shots that calibration may have, as its share of all shots so far
        spent: the shots that it has had
        postponed: the jobs in a row that had no room for a calibration that was due
    """

    qubits: Mapping[str, QubitCounts] = {}
    earned: float = 0.0
    spent: int = 0
    postponed: int = 0

    def encode(self) -> dict[str, Any]:
        """Return it as JSON values."""
        qubits = {
            name: {key: np.asarray(value).tolist() for key, value in counts._asdict().items()}
            for name, counts in self.qubits.items()
        }
        return {**self._asdict(), "qubits": qubits}

    @classmethod
    def decode(cls, stored: Any) -> Calibration:
        """Rebuild it from what ``encode`` returned."""
        fields = checked(stored, CALIBRATION_FORM, "calibration")
        qubits = {name: _decode_qubit(name, sums) for name, sums in fields.pop("qubits").items()}
        return cls(qubits, **fields)


def _decode_qubit(name: str, stored: dict[str, Any]) -> QubitCounts:
    counts = QubitCounts(
        shots=np.array(stored["shots"]),
        errors=np.array(stored["errors"]),
        squares=np.array(stored["squares"]),
        time=stored["time"],
    )
    are_pairs = counts.shots.shape == counts.errors.shape == counts.squares.shape == (2,)
    if not (are_pairs and counts.shots.all() and counts.squares.all()):
        raise ValueError(f"it is damaged: the calibration of {name} holds {stored!r}")
    return counts


def check_usable(name: str, error: ReadoutError) -> None:
    """Refuse a qubit whose bit tells too little of its state for a correction."""
    contrast = 1 - error.rates.sum()
    if abs(contrast) < max(LEAST_CONTRAST, _SIGMAS * math.hypot(*error.deviations)):
        raise ValueError(
            f"readout_mitigation cannot correct {name}: it misread {error.rates[0]:.0%} of its "
            f"zeros and {error.rates[1]:.0%} of its ones, which is about as good as chance. The "
            "shots stay counted. Move the circuit to other qubits, or leave readout_mitigation out."
        )
