"""Add calibration circuits to a job, within their share of the shots, and learn from them."""

import time
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from pennylane.devices import Device

from pennylane_icans.circuits.circuit import UNSHIFTED, Batch, Circuit
from pennylane_icans.errors import warn
from pennylane_icans.mitigation.bitstrings import Bitstrings
from pennylane_icans.mitigation.calibration import Calibration, Errors, QubitCounts, check_usable
from pennylane_icans.mitigation.circuits import (
    Basis,
    MeasuredQubit,
    QubitGroup,
    calibration_circuits,
    has_channels,
    measured_qubits,
)
from pennylane_icans.sampling.providers import provider_for
from pennylane_icans.sampling.providers.base import Provider
from pennylane_icans.sampling.providers.plain import is_stock
from pennylane_icans.sampling.remote.service import RemoteProvider
from pennylane_icans.sampling.schedule import divide_up

#: The part of all shots that calibration aims for. The rest of a tenth is for providers' rounding.
SHARE = 0.08
#: The fewest shots of a calibration circuit.
LEAST_SHOTS = 50
#: A calibration that would add a job is put off for at most so many jobs.
_MOST_POSTPONED = 10

#: For each setting of a batch, the stored name of the qubit of each bit.
QubitNames = list[tuple[str, ...]]


class CalibrationPlan(NamedTuple):
    """The calibration that goes with a job.

    Attributes:
        names: the qubits that each batch of the job itself reads
        groups: the qubits that are calibrated
        batches: for each group in turn, the circuit of zeros and that of ones
        can_wait: whether the job could do without them
        is_postponed: whether it does, although they were due
    """

    names: list[QubitNames]
    groups: list[QubitGroup]
    batches: list[Batch]
    can_wait: bool = False
    is_postponed: bool = False

    def postponed(self) -> CalibrationPlan:
        """Return the plan of the same job without any calibration."""
        return CalibrationPlan(self.names, groups=[], batches=[], is_postponed=True)


class Calibrator:
    """Plans the calibration of each job, and keeps its results.

    Attributes:
        known: all that it has learnt
    """

    def __init__(self) -> None:
        self.known = Calibration()
        self._has_warned = False
        self._measured: dict[tuple[Circuit, Device], list[list[MeasuredQubit]]] = {}
        self._devices_by_label: dict[str, list[Device]] = {}

    def end_step(self) -> None:
        """Forget which qubits the step's circuits read, since the next may get another layout."""
        self._measured = {}
        self._devices_by_label = {}

    def plan(self, batches: Sequence[Batch], max_shots: int | None) -> CalibrationPlan:
        """Return the calibration that is due with these batches. Nothing changes."""
        names, groups = self._groups(batches)
        known = self.known
        uncalibrated = [
            group for group in groups if not set(group.names.values()) <= set(known.qubits)
        ]
        job_shots = sum(int(batch.shots.sum()) for batch in batches)
        allowance = known.earned - known.spent + _earned_by(job_shots)
        affordable = max(0, int(allowance / (2 * len(groups)))) if groups else 0

        unit = _shot_unit(batches)
        shots = _rounded_down(affordable, unit)
        if shots < LEAST_SHOTS:  # Only the qubits that have no calibration at all cannot wait.
            groups = uncalibrated
            shots = _rounded_up(LEAST_SHOTS, unit)
        copies = divide_up(shots, max_shots or shots)
        angles = np.zeros((copies, 0))
        allocation = np.full((copies, 1, 1), shots // copies)
        calibration = [
            Batch(circuit, group.provider.device, angles, UNSHIFTED, allocation)
            for group in groups
            for circuit in calibration_circuits(group)
        ]
        can_wait = not uncalibrated and known.postponed < _MOST_POSTPONED
        return CalibrationPlan(names, groups, calibration, can_wait)

    def learn(self, plan: CalibrationPlan, results: Sequence[Sequence[Bitstrings]]) -> Errors:
        """Take in all the shots of a job, and return the errors with which to correct them."""
        of_job = results[: len(plan.names)]
        of_calibration = results[len(plan.names) :]
        now = time.time()
        qubits = dict(self.known.qubits)
        pairs = zip(of_calibration[::2], of_calibration[1::2])
        for group, ((zeros,), (ones,)) in zip(plan.groups, pairs):
            for name, counts in _counts_of(group, zeros, ones, now).items():
                qubits[name] = qubits[name].renewed(counts) if name in qubits else counts

        used = {name for batch in plan.names for setting in batch for name in setting}
        errors = {name: qubits[name].error for name in sorted(used)}
        for name, error in errors.items():
            check_usable(name, error)
        self.known = Calibration(
            qubits={name: counts for name, counts in qubits.items() if not counts.is_expired(now)},
            earned=self.known.earned + _earned_by(_shots_of(of_job)),
            spent=self.known.spent + _shots_of(of_calibration),
            postponed=self.known.postponed + 1 if plan.is_postponed else 0,
        )
        return errors

    def _groups(self, batches: Sequence[Batch]) -> tuple[list[QubitNames], list[QubitGroup]]:
        """Name the qubit of each bit, and gather the qubits into as few groups as possible."""
        names: list[QubitNames] = []
        groups: list[QubitGroup] = []
        for batch in batches:
            provider = provider_for(batch.device, batch.circuit.mcm_method)
            machine = self._machine(provider)
            settings = self._measured_qubits(batch, provider)
            names.append([tuple(bit.name(machine) for bit in bits) for bits in settings])
            by_basis: dict[Basis, dict[Hashable, str]] = {}
            for bits in settings:
                for bit in bits:
                    by_basis.setdefault(bit.basis, {})[bit.qubit] = bit.name(machine)
            for basis, qubit_names in by_basis.items():
                groups = _merged(groups, QubitGroup(provider, basis, qubit_names))
        return names, groups

    def _machine(self, provider: Provider) -> str:
        """Return a name for a device that also tells it from another like it in the same cost."""
        alike = self._devices_by_label.setdefault(provider.label, [])
        if id(provider.device) not in map(id, alike):
            alike.append(provider.device)
        index = list(map(id, alike)).index(id(provider.device))
        return f"{provider.label} number {index + 1}" if index else provider.label

    def _measured_qubits(self, batch: Batch, provider: Provider) -> list[list[MeasuredQubit]]:
        key = batch.circuit, batch.device
        if key not in self._measured:
            self._measured[key] = measured_qubits(batch, provider)
            if has_channels(batch.circuit) and not (provider.has_noise_model or self._has_warned):
                self._warn_if_noiseless(provider, self._measured[key][0])
        return self._measured[key]

    def _warn_if_noiseless(self, provider: Provider, bits: Sequence[MeasuredQubit]) -> None:
        """Point out noise that is only in the user's circuit, where no calibration sees it."""
        group = QubitGroup(provider, bits[0].basis, {bit.qubit: "" for bit in bits})
        if not has_channels(calibration_circuits(group).ones):
            self._has_warned = True
            warn(
                "readout_mitigation corrects nothing here: the noise channels are part of the "
                f"circuit, and the device {provider.device.name} itself reads without error. To "
                "model readout errors, apply qml.add_noise with a meas_map to the device."
            )


def _earned_by(shots: int) -> float:
    """Return the calibration shots that go with so many others."""
    return shots * SHARE / (1 - SHARE)


def _shots_of(results: Sequence[Sequence[Bitstrings]]) -> int:
    return int(sum(setting.shots.sum() for batch in results for setting in batch))


def _shot_unit(batches: Sequence[Batch]) -> int:
    """Return the fewest shots of any circuit that goes to a plugin, or 1 if none does.

    A plugin's job has one shot count. A calibration with a divisor or a multiple of this unit
    leaves the shots of the other circuits as they are.
    """
    planned = [batch.shots[batch.shots > 0] for batch in batches if not is_stock(batch.device)]
    return min((int(shots.min()) for shots in planned if shots.size), default=1)


def _rounded_down(shots: int, unit: int) -> int:
    """Return the largest multiple or whole fraction of ``unit`` that is at most ``shots``."""
    if shots >= unit:
        return shots // unit * unit
    if shots == 0:
        return 0
    return unit // divide_up(unit, shots)


def _rounded_up(shots: int, unit: int) -> int:
    """Return the smallest multiple or whole fraction of ``unit`` that is at least ``shots``."""
    if shots > unit:
        return divide_up(shots, unit) * unit
    return unit // (unit // shots)


def _counts_of(
    group: QubitGroup, zeros: Bitstrings, ones: Bitstrings, now: float
) -> dict[str, QubitCounts]:
    """Count how often each qubit of a group was misread in its two circuits."""
    shots = np.array([zeros.shots.sum(), ones.shots.sum()], float)
    misread = np.column_stack([zeros.bits @ zeros.shots, (1 - ones.bits) @ ones.shots])
    when = now if isinstance(group.provider, RemoteProvider) else 0.0
    return {
        name: QubitCounts(shots, errors, squares=shots, time=when)
        for name, errors in zip(group.names.values(), misread.astype(float))
    }


def _merged(groups: list[QubitGroup], new: QubitGroup) -> list[QubitGroup]:
    """Add qubits to a group that can take them. A simulator's circuit must not grow by that."""
    device = new.provider.device
    alike = [
        index
        for index, group in enumerate(groups)
        if group.provider.device is device and group.basis == new.basis
    ]
    covered = {qubit for index in alike for qubit in groups[index].names}
    missing = {qubit: name for qubit, name in new.names.items() if qubit not in covered}
    if not missing:
        return groups
    for index in alike:
        names = {**groups[index].names, **missing}
        if not is_stock(device) or len(names) <= len(new.names):
            return [*groups[:index], groups[index]._replace(names=names), *groups[index + 1 :]]
    return [*groups, new._replace(names=missing)]
