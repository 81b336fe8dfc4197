"""The tables of docs/performance.md on growing circuits. Errors are exact, in mHa."""

import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pennylane as qml

import pennylane_icans as icans
from pennylane_icans.adaptive.ansatz import Ansatz, Grown
from pennylane_icans.adaptive.method import FIRST_PART
from pennylane_icans.adaptive.run import GrowingOptimizer
from pennylane_icans.benchmarks.chemistry.systems import (
    energy_after,
    error_of,
    indices_of,
    pool_of,
    system,
)
from pennylane_icans.benchmarks.chemistry.textbook import GRID, Setting, textbook_adapt
from pennylane_icans.benchmarks.tasks.base import shared_device
from pennylane_icans.benchmarks.tasks.chemistry import ExactMolecule, active_space
from pennylane_icans.driver.driver import Call
from pennylane_icans.errors import require
from pennylane_icans.optimizers.controls import Controls
from pennylane_icans.spending.budget import Budget, Conditions
from pennylane_icans.tracing.arguments import Arguments

#: The rival is tuned on this seed, which no table reports.
_TUNING_SEED = 2000
#: Six coupled qubits of FakeTorino, in a line.
_TORINO_QUBITS = (0, 1, 2, 3, 4, 5)


def _mean(values: Sequence[float]) -> str:
    error = np.std(values) / np.sqrt(max(len(values) - 1, 1))
    return f"{np.mean(values):.3g} ± {error:.2g}"


def _row(*cells: object) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def _grown(exact: ExactMolecule, device: Any, shots: float, **options: Any) -> tuple[float, int]:
    """Return the error of a run of ``adapt``, and its gates."""
    of = exact.molecule
    result = icans.adapt(
        energy_after(of, device), pool_of(of), shot_budget=int(shots), progress=False, **options
    )
    return error_of(exact, indices_of(result.gates, of), result.params), len(result.gates)


def growth(name: str, shots: float, max_gates: int | None, seeds: int) -> Iterator[str]:
    """Grow a circuit, and count the gates that exact ADAPT-VQE needs for each error reached."""
    exact = system(name)
    began = time.process_time()
    runs = [
        _grown(exact, shared_device(), shots, max_gates=max_gates, seed=k) for k in range(seeds)
    ]
    seconds = (time.process_time() - began) / seeds
    errors, gates = zip(*runs)
    needed = [exact.gates_of_exact_adapt(exact.levels[0] + error / 1e3) for error in errors]
    yield _row("Error", "Worst", "Gates", "Over exact ADAPT-VQE's, at most", "CPU seconds a run")
    yield _row(
        _mean(errors),
        f"{max(errors):.3g}",
        f"{min(gates)} to {max(gates)}",
        f"{max(np.divide(gates, needed)):.2g}",
        f"{seconds:.1f}",
    )


def against_textbook(names: Sequence[str], budgets: Sequence[float], seeds: int) -> Iterator[str]:
    """Tune the rival for each cell, and allow ``adapt`` no more gates than that takes."""
    yield _row(
        *("Molecule", "Shots", "Hartree-Fock", "MP2", "Free angles"),
        *("Textbook", "Its gates", "`adapt`", "Its gates", "Ratio"),
    )
    ratios = []
    for name in names:
        exact = system(name)
        free = [
            error_of(exact, exact.all_gates, at) for at in (exact.mp2_angles(), exact.free_angles())
        ]
        for shots in budgets:

            def rival(setting: Setting, seed: int, at: Any = (exact, shots)) -> float:
                found = textbook_adapt(at[0].molecule, shared_device(), at[1], setting, seed)
                return error_of(at[0], *found)

            best = min(GRID, key=lambda setting: rival(setting, _TUNING_SEED))
            theirs = [rival(best, seed) for seed in range(seeds)]
            runs = [
                _grown(exact, shared_device(), shots, max_gates=best.gates, seed=seed)
                for seed in range(seeds)
            ]
            ours, gates = zip(*runs)
            ratios.append(np.mean(ours) / np.mean(theirs))
            yield _row(
                *(f"`{name}`", f"{shots:.0e}", f"{error_of(exact, [], []):.0f}"),
                *(f"{error:.3g}" for error in free),
                *(_mean(theirs), best.gates, _mean(ours), max(gates), f"{ratios[-1]:.2g}"),
            )
    yield f"The geometric mean of the ratios is {np.exp(np.mean(np.log(ratios))):.2g}."


def under_noise(name: str, shots: float, seeds: int) -> Iterator[str]:
    """Train on FakeTorino's noise, and score the angles without it."""
    exact = system(name)
    of = exact.molecule
    backend = require("qiskit_ibm_runtime.fake_provider", "qiskit", "This table").FakeTorino()
    device = icans.noise.from_backend(backend, _TORINO_QUBITS[: of.qubits], fast=True)
    runs = [_grown(exact, device, shots, seed=seed) for seed in range(seeds)]
    errors, gates = zip(*runs)

    # The template applies the doubles and then the singles, as ``all_gates`` does.
    whole = energy_after(of, device, exact.all_gates)
    start = np.zeros(len(exact.all_gates))
    of_whole = []
    for seed in range(seeds):
        result = icans.minimize(whole, start, shot_budget=int(shots), seed=seed, progress=False)
        of_whole.append(error_of(exact, exact.all_gates, result.params))
    yield _row("Circuit", "Excitations", "Error without the noise")
    yield _row("Hartree-Fock", 0, f"{error_of(exact, [], []):.3g}")
    yield _row("grown", f"{min(gates)} to {max(gates)}", _mean(errors))
    yield _row("all singles and doubles", len(start), _mean(of_whole))


def templates(name: str, shots: float) -> Iterator[str]:
    """Time ``minimize`` under both of PennyLane's templates, each with its first compilation."""
    of = system(name).molecule

    def seconds(is_uccsd: bool, budget: float) -> float:
        def circuit(angles: Any) -> Any:
            of.template(angles, is_uccsd)
            return qml.expval(of.hamiltonian)

        began = time.process_time()
        cost = qml.QNode(circuit, qml.device("icans.qubit", seed=0))
        icans.minimize(cost, np.zeros(len(of.excitations)), shot_budget=int(budget), progress=False)
        return time.process_time() - began

    # This loads the kernels and groups the Hamiltonian, which both templates share.
    icans.minimize(energy_after(of, shared_device(), [0]), np.zeros(1), progress=False)
    plain = seconds(False, shots)
    uccsd = seconds(True, shots)
    yield f"AllSinglesDoubles {plain:.1f} s, UCCSD {uccsd:.1f} s: {uccsd / plain:.1f} times as long"


def planning(atoms: int, shots: float, gates: int) -> Iterator[str]:
    """Time a screening of so many shots after some gates, on a hydrogen chain. Nothing runs."""
    import resource  # Windows lacks it.

    positions = [(0, 0, 1.89 * atom) for atom in range(atoms)]
    chain = active_space(["H"] * atoms, positions, [], list(range(atoms)), atoms)
    began = time.process_time()
    ansatz = Ansatz(energy_after(chain, qml.device("null.qubit")), pool_of(chain))
    optimizer = GrowingOptimizer(ansatz, None, readout_mitigation=False, seed=0)
    rng = np.random.default_rng(0)
    grown = Grown(rng.choice(len(ansatz.pool), gates, replace=False), rng.normal(0, 0.1, gates))
    table = grown.table(optimizer.start.size).reshape(optimizer.start.shape)
    conditions = Conditions((Budget(int(shots / FIRST_PART)),))
    bill = Controls(optimizer).quote(Call(ansatz.cost, Arguments((table,)), {}), conditions)
    seconds = time.process_time() - began
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    yield f"{chain.qubits} qubits, {gates} gates, a pool of {len(ansatz.pool)}"
    yield f"{bill.shots:,} shots in {bill.circuits:,} circuits: {seconds:.0f} s, {gigabytes:.1f} GB"
