"""Transpile and seed for both Qiskit providers. Each circuit is transpiled once, on one layout."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pennylane_icans.memo import Memo
from pennylane_icans.sampling.ledger import Bill
from pennylane_icans.sampling.providers.base import Job, Provider, Request
from pennylane_icans.sampling.providers.qiskit_gates import Shape, Translation


@dataclass
class _DeviceCache:
    """What is kept for a device from step to step."""

    transpiled: Memo[Any] = field(default_factory=lambda: Memo(4096))
    #: The transpiler's arguments that keep the layout; None until it has been chosen.
    layout: dict[str, Any] | None = None
    seeds: np.random.Generator | None = None


_caches: WeakKeyDictionary[Any, _DeviceCache] = WeakKeyDictionary()


class Pub(NamedTuple):
    """A transpiled circuit, its rows of angles, and the request of each row."""

    circuit: Any
    angles: np.ndarray
    places: list[int]


class QiskitProvider(Provider):
    """A job is a few parameterised circuits, each with rows of angles, at one shot count."""

    def __init__(self, device: Any, mcm_method: str | None) -> None:
        super().__init__(device, mcm_method)
        self._cache = _caches.setdefault(device, _DeviceCache())

    @property
    def label(self) -> str:
        return f"{super().label} {self.device.backend.name}"

    @property
    def has_noise_model(self) -> bool:
        return bool(getattr(getattr(self.device.backend, "options", None), "noise_model", None))

    def transpile(self, circuit: Any, defaults: dict[str, Any]) -> Any:
        """Transpile with the user's settings, and ``defaults`` where there are none."""
        raise NotImplementedError

    def backend_limits(self) -> tuple[Any, ...]:
        """Return the objects on which the backend may declare its limits on shots."""
        backend = self.device.backend
        return backend, backend.configuration() if hasattr(backend, "configuration") else None

    def check(self, request: Request) -> None:
        self.pubs([request])

    def pubs(self, requests: Sequence[Request]) -> list[Pub]:
        """Group the requests by the parameterised circuit that they are transpiled to."""
        groups: dict[tuple, list[int]] = {}
        for k, request in enumerate(requests):
            groups.setdefault((request.circuit, request.setting), []).append(k)
        pubs = []
        for (circuit, _), members in groups.items():
            known = circuit.engines.setdefault(self.device, {})
            if Translation not in known:
                known[Translation] = Translation(circuit, self)
            for shape, rows, angles in known[Translation].rows(
                [requests[k] for k in members], self
            ):
                transpiled = self._transpiled(shape)
                # The transpiler drops parameters that have no effect.
                kept = [parameter.index for parameter in transpiled.parameters]
                pubs.append(Pub(transpiled, angles[:, kept], [members[k] for k in rows]))
        return pubs

    def _transpiled(self, shape: Shape) -> Any:
        """Return the transpiled circuit of a shape. The first one fixes the layout of all."""
        cache, width = self._cache, len(self.device.wires)
        if cache.layout is None:
            # With one seed, the settings of a circuit are routed alike too.
            defaults: dict[str, Any] = {"seed_transpiler": 0}
            whole = shape._replace(measured=tuple(range(width))).build(width)
            if layout := self.transpile(whole, defaults).layout:
                defaults["initial_layout"] = layout.initial_index_layout(filter_ancillas=True)
            cache.layout = defaults
        layout = cache.layout
        return cache.transpiled.get(shape, lambda: self.transpile(shape.build(width), layout))

    def fresh_seed(self, seed: int | None) -> int | None:
        """Derive a seed for one job, since a simulator with a fixed seed repeats its samples."""
        if seed is None:
            seed = getattr(self.device.backend.options, "seed_simulator", None)
        if seed is None:
            return None
        if self._cache.seeds is None:
            self._cache.seeds = np.random.default_rng(seed)
        return int(self._cache.seeds.integers(1, 2**62))


class QiskitJob(Job):
    """A job of either Qiskit provider. ``handle`` is Qiskit's own job."""

    def __init__(
        self, provider: QiskitProvider, requests: Sequence[Request], pubs: list[Pub], handle: Any
    ) -> None:
        super().__init__(requests)
        self._provider, self._pubs, self._handle = provider, pubs, handle
        self._tracked = False

    def wait(self) -> None:
        self._result = self._handle.result()
        self._track()

    def _track(self) -> None:
        if not self._tracked:
            self._provider.track(self.requests)
        self._tracked = True

    def in_request_order(self, by_row: list[Any]) -> list[Any]:
        """Sort the results of the pubs' rows into the order of the requests."""
        places = [place for pub in self._pubs for place in pub.places]
        found = dict(zip(places, by_row, strict=True))
        return [found[place] for place in range(len(places))]

    def abandon(self, interrupted: bool) -> Bill:
        state = self._state()
        if interrupted and state not in ("DONE", "ERROR", "CANCELLED"):
            with suppress(Exception):
                self._handle.cancel()
            state = self._state() if state in ("INITIALIZING", "QUEUED") else state
        if state in ("ERROR", "CANCELLED") and not self._usage():
            return Bill()
        self._track()
        return self.bill

    def _state(self) -> str:
        with suppress(Exception):
            status = self._handle.status()
            return getattr(status, "name", status)
        return "unknown"

    def _usage(self) -> float:
        """Return the seconds that IBM bills, which it does for a failed or cancelled job too."""
        with suppress(Exception):
            return float(self._handle.usage())
        return 0.0
