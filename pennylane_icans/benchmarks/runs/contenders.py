"""The optimizers of a sweep, by name: the public classes with their settings."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from pennylane_icans import baselines
from pennylane_icans.benchmarks.rivals.ablations import PARTS, Ablated
from pennylane_icans.benchmarks.rivals.first import FirstAutoCANS
from pennylane_icans.benchmarks.rivals.grids import TUNABLE
from pennylane_icans.benchmarks.rivals.tuned import SPSA
from pennylane_icans.errors import shot_count
from pennylane_icans.optimizers.auto import AutoCANSOptimizer
from pennylane_icans.optimizers.base import ShotOptimizer
from pennylane_icans.optimizers.cans import CANSOptimizer, GCANSOptimizer, ICANSOptimizer
from pennylane_icans.optimizers.choices import auto_plans
from pennylane_icans.optimizers.controls import Controls
from pennylane_icans.spending.ledger import Prices

PAPER = (
    "iCANS1",
    "iCANS2",
    "SOFF-1000",
    "SOFF-100",
    "Adam-100",
    "Adam-10",
    "SPSA-calibrated-1000",
    "SPSA-calibrated-100",
)
#: SPSA on the paper's schedule, whose first steps move each parameter by about so many radians.
_CALIBRATED_SPSA = {"stepsize": 0.025, "tail": 0.0}
_COUPLED: dict[str, tuple[Any, dict[str, Any]]] = {
    "iCANS1": (ICANSOptimizer, {"variant": 1}),
    "iCANS2": (ICANSOptimizer, {"variant": 2}),
    "CANS": (CANSOptimizer, {}),
    "gCANS": (GCANSOptimizer, {}),
    "Rosalin": (ICANSOptimizer, {"term_sampling": "weighted_random_sampling"}),
}
_FIXED: dict[str, Any] = {
    "Adam": baselines.AdamOptimizer,
    "GD": baselines.GradientDescentOptimizer,
    "SOFF": baselines.SOFFOptimizer,
    "SPSA": baselines.SPSAOptimizer,
}
FIRST_RULE = "AutoCANS-v1"
#: The method and the plan of the ablations, with no part left out.
ABLATION_BASELINE = "AutoCANS-no-nothing"
NAMES = (
    f"AutoCANS, AutoCANS-PLAN (its gradient method on that plan), AutoCANS-model, "
    f"{FIRST_RULE} (its first rule), "
    f"{', '.join(_COUPLED)}; {', '.join(f'{n}-N' for n in _FIXED)} and SPSA-calibrated-N "
    "with N shots; "
    f"and on the cells of the presets, {', '.join(TUNABLE)}"
)
#: Stored with the settings of AutoCANS, so that rows of different rules never meet.
RULE = {"rule": 5}


class Contender(NamedTuple):
    """A recipe for fresh optimizers."""

    label: str
    cls: Any
    settings: dict[str, Any]

    @classmethod
    def like(cls, label: str, optimizer: ShotOptimizer) -> Contender:
        """The recipe of an existing optimizer."""
        controls = Controls(optimizer)
        # Later settings are named only where they matter, so that stored rows keep their keys.
        later_defaults = controls.later_settings
        settings = {
            name: value
            for name, value in controls.settings.items()
            if name not in later_defaults or value != later_defaults[name]
        }
        rule = RULE if isinstance(optimizer, AutoCANSOptimizer) else {}
        return cls(label, type(optimizer), {**settings, "sampling": controls.sampling, **rule})

    @classmethod
    def named(cls, name: str, stepsize: float | None = None) -> Contender:
        """A built-in recipe. ``stepsize`` goes to the rules of the CANS family that take one."""
        if name == "AutoCANS" or name in (f"AutoCANS-{plan}" for plan in auto_plans()):
            return cls.like(name, AutoCANSOptimizer(plan=name.partition("-")[2] or "auto"))
        if name == "AutoCANS-model":
            return cls.like(name, AutoCANSOptimizer(method="model"))
        if name == FIRST_RULE:
            return cls(name, FirstAutoCANS, {})
        if name in TUNABLE:
            return cls(name, TUNABLE[name].cls, {})
        if name in (f"AutoCANS-no-{part}" for part in PARTS):
            return cls(name, Ablated, {"part": name.removeprefix("AutoCANS-no-"), **RULE})
        if name in _COUPLED:
            kind, settings = _COUPLED[name]
            return cls.like(name, kind(stepsize, **settings))
        if match := re.fullmatch(r"SPSA-calibrated-(\d+)", name):
            shots = shot_count("shots", int(match[1]))
            return cls(name, SPSA, {"shots": shots, **_CALIBRATED_SPSA})
        match = re.fullmatch(r"(\w+)-(\d+)", name)
        if not match or match[1] not in _FIXED:
            raise ValueError(f"The optimizer {name!r} is unknown. The optimizers are {NAMES}.")
        return cls.like(name, _FIXED[match[1]](shots=int(match[2])))

    def with_settings(self, settings: Mapping[str, Any]) -> Contender:
        """The same recipe with further settings."""
        return self._replace(settings={**self.settings, **settings})

    def build(self, seed: Any, prices: Prices | None = None) -> ShotOptimizer:
        """A new optimizer. AutoCANS is told the prices of the run, unless it has its own."""
        settings = dict(self.settings)
        if issubclass(self.cls, AutoCANSOptimizer):
            del settings["rule"]
            settings["prices"] = Prices(**settings["prices"]) if "prices" in settings else prices
        return self.cls(**settings, seed=seed)
