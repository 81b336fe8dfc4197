"""Run circuits on ``qiskit.remote``. A step is one job of ``SamplerV2``."""

import copy
import dataclasses
import math
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import qiskit
import qiskit_ibm_runtime as runtime
from qiskit import QuantumCircuit

from pennylane_icans.circuits.circuit import Batch
from pennylane_icans.sampling.outcomes import Outcomes
from pennylane_icans.sampling.providers.base import BlockingJob, Request
from pennylane_icans.sampling.providers.qiskit import Pub, QiskitJob, QiskitProvider
from pennylane_icans.sampling.schedule import Limits

#: The most shots of one job, over all its circuits.
_MOST_EXECUTIONS = 10_000_000
#: The shots of each twirled variant of a circuit, unless the options say otherwise.
_TWIRLED_SHOTS = 64


class QiskitRuntime(QiskitProvider):
    """Uses the backend, session, transpiler settings and options of the user's device."""

    skipped_transforms = ("split_execution_types",)

    @property
    def has_noise_model(self) -> bool:
        """A real or fake backend is noisy, although it shows no model of its noise."""
        return True

    @property
    def folds_angles(self) -> bool:
        return not getattr(self.configuration, "simulator", True)

    def limits(self, batches: Sequence[Batch]) -> Limits:
        limits = Limits(most_job_shots=_MOST_EXECUTIONS, one_count=True)
        twirling = self.options().twirling
        if twirling.enable_gates is True or twirling.enable_measure is True:
            # Twirling runs whole randomizations, so only a multiple runs just as it is asked for.
            given = twirling.shots_per_randomization, twirling.num_randomizations
            fixed = [number for number in given if isinstance(number, int)]
            multiple = math.prod(fixed) if fixed else _TWIRLED_SHOTS
            most = multiple if len(fixed) == 2 else limits.most_shots
            limits = limits._replace(least_shots=multiple, most_shots=most, multiple=multiple)
        return self.with_declared_limits(limits, self.device.backend, self.configuration)

    def transpile(self, circuit: QuantumCircuit, defaults: dict[str, Any]) -> QuantumCircuit:
        settings = self.device._transpile_args
        given = {name: value for name, value in settings.items() if value is not None}
        return qiskit.transpile(circuit, self.device.compile_backend, **{**defaults, **given})

    def check(self, request: Request) -> None:
        kind = self.options().execution.meas_type
        if kind in ("kerneled", "avg_kerneled"):
            raise ValueError(
                f"The device has meas_type={kind!r}, so its shots are no bits. Leave it out."
            )
        given = self.device._kwargs
        mitigating = [name for name in _estimator_only() if given.get(name) and "resil" in name]
        if mitigating:
            self.warn_once(
                f"The device's {' and '.join(sorted(mitigating))} applies to IBM's Estimator, and "
                "shots come from its Sampler, whose samples are unmitigated. To correct them "
                "for readout errors, pass readout_mitigation=True to the optimizer."
            )
        super().check(request)

    def options(self) -> Any:
        """Return the device's options for the Sampler, without those of the Estimator."""
        options = runtime.SamplerOptions()
        ignored = {*_estimator_only(), "default_shots"}
        given = {name: value for name, value in self.device._kwargs.items() if name not in ignored}
        options.update(**copy.deepcopy(given))
        return options

    def submit(self, requests: Sequence[Request]) -> BlockingJob:
        pubs = self.pubs(requests)
        options = self.options()
        given = options.simulator.seed_simulator
        if seed := self.job_seed(given if isinstance(given, int) else None):
            options.simulator.seed_simulator = seed
        return _SamplerJob(self, requests, pubs, self.run(pubs, requests[0].shots, options))

    def run(self, pubs: Sequence[Pub], shots: int, options: Any) -> Any:
        """Hand the pubs to the Sampler, in the device's session if it has one. Return its job."""
        sampler = runtime.SamplerV2(self.device.session or self.device.backend, options)
        return sampler.run([(pub.circuit, pub.angles) for pub in pubs], shots=shots)


@cache
def _estimator_only() -> frozenset[str]:
    def names(options: Any) -> set[str]:
        return {field.name for field in dataclasses.fields(options)}

    return frozenset(names(runtime.EstimatorOptions) - names(runtime.SamplerOptions))


def outcomes_of_rows(results: Iterable[Any]) -> list[Outcomes]:
    """Return the outcomes of each row of each pub in a Sampler's result."""
    by_row = []
    for result in results:
        (register,) = result.data.values()
        bits = register.to_bool_array(order="big")
        by_row += [Outcomes.of_samples(row, register.num_bits) for row in bits]
    return by_row


class _SamplerJob(QiskitJob):
    def outcomes(self) -> list[Outcomes]:
        return self.in_request_order(outcomes_of_rows(self._result))
