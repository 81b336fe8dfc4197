"""The stated limits. Each lies above real use, and a request past one is refused at once."""

MAX_PARAMETERS = 100_000
#: The derivatives of the angles of a step by the parameters, in JAX and Torch.
MAX_JACOBIAN = 50_000_000
MAX_STEP_SHOTS = 10**10
MAX_STATE_VECTOR_QUBITS = 28
MAX_DENSITY_MATRIX_QUBITS = 14
MAX_PROBS_WIRES = 22
#: Up to so many parameters in classical terms have their curvatures worked out one by one.
FEW_TERMS = 4
#: The shots a circuit of a first look at a point, which finds its noise and its curvature.
PILOT_SHOTS = 64


def check_limit(amount: float, limit: int, what: str, remedy: str) -> None:
    """Refuse ``amount`` of ``what`` if it is above ``limit``."""
    if amount > limit:
        raise ValueError(f"{amount:,.0f} {what} is above the limit of {limit:,}. {remedy}")


def check_step_shots(shots: float) -> None:
    """Refuse a step of more than ``MAX_STEP_SHOTS`` shots."""
    check_limit(shots, MAX_STEP_SHOTS, "shots in one step", "Ask for fewer shots a circuit.")


def check_qubits(qubits: int, mixed: bool) -> None:
    """Refuse to simulate a state of more than about 4 GB."""
    limit = MAX_DENSITY_MATRIX_QUBITS if mixed else MAX_STATE_VECTOR_QUBITS
    what = f"simulated qubits in a {'density matrix' if mixed else 'state vector'}"
    check_limit(qubits, limit, what, "Use fewer qubits, or a device that does not hold the state.")
