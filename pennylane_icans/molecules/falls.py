"""How far the cost has fallen, by the gradients that the Newton rule has measured.

A molecule's energy is far noisier than its whole fall, while its gradient is not. So this shows
progress where the values cannot. It only explains a run, and no rule reads it.
"""

import numpy as np

from pennylane_icans.molecules.newton import Measurement

#: Over a longer move in radians, the cost is too unlike a parabola.
LONGEST_MOVE = 1.1
#: The latest fall must be so many standard errors.
_CLEAR = 4.0


def implied_falls(history: Measurement, start: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """Return the shots and the fall from ``start`` at each measurement; none if that is unsure.

    Each fall is the trapezoid rule between the first gradient and that one. A sum over the steps
    would be biased, since each move follows the noise of the gradient before it.
    """
    steps = len(history.shots)
    unsure = np.zeros((0, 2))
    if steps < 2:
        return unsure
    measured = Measurement(*(field.reshape(steps, -1) for field in history))
    moves = measured.point - start
    falls = -((measured.gradient[0] + measured.gradient) * moves).sum(axis=1) / 2
    standard_error = np.sqrt((measured.noise[0] + measured.noise[-1]) @ moves[-1] ** 2) / 2
    is_short = np.linalg.norm(frequency * moves[-1]) <= LONGEST_MOVE
    began_there = not moves[0].any()
    if not (began_there and is_short and falls[-1] > _CLEAR * standard_error):
        return unsure
    return np.column_stack([np.cumsum(history.shots), falls])
