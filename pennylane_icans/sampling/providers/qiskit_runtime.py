"""Run circuits on ``qiskit.remote``. A step is one job of ``SamplerV2``."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Sequence
from functools import cache
from typing import Any

import qiskit
import qiskit_ibm_runtime as runtime

from pennylane_icans.errors import warn
from pennylane_icans.sampling.providers.base import Job, Outcomes, Request
from pennylane_icans.sampling.providers.qiskit import QiskitJob, QiskitProvider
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
        return bool(self._options().simulator.noise_model) or super().has_noise_model

    def limits(self, widest: int) -> Limits:
        twirling = self._options().twirling
        least = 1
        if twirling.enable_gates is True or twirling.enable_measure is True:
            each = twirling.shots_per_randomization
            least = each if isinstance(each, int) else _TWIRLED_SHOTS
        limits = Limits(least, most_job_shots=_MOST_EXECUTIONS, one_count=True)
        return self.with_declared_limits(limits, *self.backend_limits())

    def transpile(self, circuit: Any, defaults: dict[str, Any]) -> Any:
        given = {k: v for k, v in self.device._transpile_args.items() if v is not None}
        return qiskit.transpile(circuit, self.device.compile_backend, **{**defaults, **given})

    def check(self, request: Request) -> None:
        kind = self._options().execution.meas_type
        if kind in ("kerneled", "avg_kerneled"):
            raise ValueError(
                f"The device has meas_type={kind!r}, so its shots are no bits. Leave it out."
            )
        given = self.device._kwargs
        mitigating = [name for name in _estimator_only() if given.get(name) and "resil" in name]
        if mitigating and self._cache.layout is None:
            warn(
                f"The device's {' and '.join(sorted(mitigating))} applies to IBM's Estimator, and "
                "shots come from its Sampler, so the unmitigated cost is optimized. Evaluate the "
                "QNode itself at the result for a mitigated value."
            )
        super().check(request)

    def _options(self) -> Any:
        """Return the device's options for the Sampler, without those of the Estimator."""
        options = runtime.SamplerOptions()
        ignored = {*_estimator_only(), "default_shots"}
        given = {name: value for name, value in self.device._kwargs.items() if name not in ignored}
        options.update(**copy.deepcopy(given))
        return options

    def submit(self, requests: Sequence[Request]) -> Job:
        pubs, options = self.pubs(requests), self._options()
        seed = options.simulator.seed_simulator
        if seed := self.fresh_seed(seed if isinstance(seed, int) else None):
            options.simulator.seed_simulator = seed
        sampler = runtime.SamplerV2(self.device.session or self.device.backend, options)
        handle = sampler.run([(pub.circuit, pub.angles) for pub in pubs], shots=requests[0].shots)
        return _SamplerJob(self, requests, pubs, handle)


@cache
def _estimator_only() -> frozenset[str]:
    def names(options: Any) -> set[str]:
        return {field.name for field in dataclasses.fields(options)}

    return frozenset(names(runtime.EstimatorOptions) - names(runtime.SamplerOptions))


class _SamplerJob(QiskitJob):
    def outcomes(self) -> list[Outcomes]:
        by_row = []
        for result in self._result:
            (register,) = result.data.values()
            bits = register.to_bool_array(order="big")
            by_row += [Outcomes.of_samples(row, register.num_bits) for row in bits]
        return self.in_request_order(by_row)
