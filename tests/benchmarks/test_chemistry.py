"""The tables on growing circuits, and their rival."""

import numpy as np
import pennylane as qml
import pytest

from pennylane_icans.benchmarks.chemistry.__main__ import main
from pennylane_icans.benchmarks.chemistry.systems import error_of, system
from pennylane_icans.benchmarks.chemistry.textbook import Setting, textbook_adapt


def test_the_textbook_rival_keeps_its_budget_and_reaches_the_ground_state():
    exact = system("h3+")
    device = qml.device("icans.qubit")
    with qml.Tracker(device) as tracker:
        gates, angles = textbook_adapt(exact.molecule, device, 1e7, Setting(4, 0.3), seed=0)
    assert 0.95e7 < tracker.totals["shots"] <= 1e7
    assert error_of(exact, gates, angles) < 1.0


def test_exact_adapt_needs_more_gates_for_a_lower_energy():
    exact = system("h4")
    needed = [exact.gates_of_exact_adapt(exact.levels[0] + error) for error in (0.1, 5e-3, 1.6e-3)]
    assert needed == [0, 8, 9]


def test_the_levels_are_those_of_the_hamiltonian():
    exact = system("h3+")
    spectrum = np.linalg.eigvalsh(exact.molecule.hamiltonian.sparse_matrix(range(6)).toarray())
    assert np.abs(exact.levels[:, None] - spectrum).min(axis=1) == pytest.approx(0, abs=1e-9)
    assert len(exact.levels) == 9


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("growth --molecules h3+ --shots 1e4 --seeds 1 --max-gates 1", "| 1 to 1 | 1 |"),
        ("planning --atoms 2 --shots 1e3 --max-gates 1", "4 qubits, 1 gates, a pool of 3"),
    ],
)
def test_a_table_is_printed(capsys, arguments, expected):
    main(arguments.split())
    assert expected in capsys.readouterr().out
