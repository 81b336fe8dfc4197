"""Prints the tables of docs/performance.md on the lean and the focused plan."""

import argparse
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pennylane as qml

import pennylane_icans as icans
from pennylane_icans.benchmarks.reports.summary import CHEMICAL_ACCURACY
from pennylane_icans.benchmarks.suites.molecules import TEMPLATE_TASKS
from pennylane_icans.benchmarks.tasks.chemistry import active_space
from pennylane_icans.benchmarks.tasks.exact import exact_value
from pennylane_icans.benchmarks.tasks.models import Task

_SAVINGS = ("heisenberg", "ising-6", "ising-12", "h2", "lih", "h4")


def savings(tasks: Sequence[str]) -> Iterator[str]:
    """Compare a gradient under the paper's plan and the lean one, at the start of each task."""
    yield "| Task | Circuits, paper | Circuits, lean | Fewer shots by |"
    for task in tasks or _SAVINGS:
        cost, (x,), _ = Task(task).problem(0)
        paper, lean = (
            icans.estimate_gradient(cost, x, shots=100, plan=plan, seed=0)
            for plan in ("paper", "lean")
        )
        work = [one.shots_used * np.sum(one.variance / one.shots) for one in (paper, lean)]
        yield f"| `{task}` | {paper.circuits:,} | {lean.circuits:,} | {work[0] / work[1]:.1f} |"


def molecules(tasks: Sequence[str], budgets: Sequence[float], seeds: int) -> Iterator[str]:
    """Run the defaults on each molecule, and give the mean error in mHa for each budget."""
    yield (
        "| Task | Hartree-Fock | MP2 | Free angles "
        f"| {' | '.join(f'{budget:.0e}' for budget in budgets)} | Shots to 1.6 mHa "
        "| Shots to read it | Within 2 standard errors | Most circuits | CPU seconds a run |"
    )
    for task in tasks or TEMPLATE_TASKS:
        yield _molecule_line(task, budgets, seeds)


def _molecule_line(task: str, budgets: Sequence[float], seeds: int) -> str:
    cost, (x,), error = Task(task).problem(0)
    began = time.process_time()
    runs = [
        icans.minimize(cost, x, shot_budget=int(budget), seed=seed, progress=False)
        for budget in budgets
        for seed in range(seeds)
    ]
    seconds = (time.process_time() - began) / len(runs)
    errors = np.reshape([error(run.params) for run in runs], (len(budgets), seeds))
    means = errors.mean(axis=1)
    standard_errors = errors.std(axis=1) / np.sqrt(max(seeds - 1, 1))
    true_values = sum(
        abs(run.value - exact_value(cost, run.params)) < 2 * run.standard_error
        for run in runs
        if run.value is not None and run.standard_error is not None
    )
    reading = icans.estimate_value(cost, runs[-1].params, precision=CHEMICAL_ACCURACY, seed=0)
    cells = [
        f"`{task}`",
        f"{1e3 * error(x):.1f}",
        *(f"{1e3 * free:.3g}" for free in TEMPLATE_TASKS[task].errors_without_shots()),
        *(f"{1e3 * mean:.3g} ± {1e3 * bar:.2g}" for mean, bar in zip(means, standard_errors)),
        _shots_to_accuracy(budgets, means),
        f"{reading.shots_used:.1e}",
        f"{true_values} of {len(runs)}",
        f"{max(record.circuits for run in runs for record in run.history):,}",
        f"{seconds:.1f}",
    ]
    return f"| {' | '.join(cells)} |"


def _shots_to_accuracy(budgets: Sequence[float], errors: np.ndarray) -> str:
    """Interpolate between the budgets in the logarithm."""
    above = np.flatnonzero(errors > CHEMICAL_ACCURACY)
    if not len(above):
        return f"< {budgets[0]:.0e}"
    last = above[-1]
    if last == len(budgets) - 1:
        return f"> {budgets[-1]:.0e}"
    part = np.log(errors[last] / CHEMICAL_ACCURACY) / np.log(errors[last] / errors[last + 1])
    return f"{budgets[last] * (budgets[last + 1] / budgets[last]) ** part:.1e}"


def planning(atoms: int = 10) -> Iterator[str]:
    """Trace and plan a step for a hydrogen chain, near Hartree-Fock. No circuit runs."""
    positions = [(0, 0, 1.89 * atom) for atom in range(atoms)]
    chain = active_space(["H"] * atoms, positions, [], list(range(atoms)), atoms)
    x = np.random.default_rng(0).normal(0, 0.01, len(chain.excitations))
    yield f"{chain.qubits} qubits, {len(x)} angles, {len(chain.hamiltonian.pauli_rep):,} terms"

    @qml.qnode(qml.device("null.qubit"))
    def cost(angles: Any) -> Any:
        chain.template(angles, is_uccsd=False)
        return qml.expval(chain.hamiltonian)

    began = time.process_time()
    yield f"{icans.quote(cost, x)} in {time.process_time() - began:.0f} CPU seconds"


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the table that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=("savings", "molecules", "planning"))
    parser.add_argument("--tasks", nargs="+", default=())
    parser.add_argument("--shots", nargs="+", type=float, default=(1e4, 1e5, 1e6, 1e7))
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--atoms", type=int, default=10)
    options = parser.parse_args(arguments)
    tables = {
        "savings": savings(options.tasks),
        "molecules": molecules(options.tasks, options.shots, options.seeds),
        "planning": planning(options.atoms),
    }
    for line in tables[options.table]:
        print(line, flush=True)


if __name__ == "__main__":
    main()
