"""Estimate a cost at several points in one execution, for optimizers that need no gradient."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pennylane_icans.gradients.estimate import Measured
from pennylane_icans.gradients.moments import Sample
from pennylane_icans.planning.layout import Layout, Trace
from pennylane_icans.sampling.circuit import UNSHIFTED, Batch, Ledger
from pennylane_icans.sampling.sampler import Sampler


def estimate_values(
    traces: Sequence[Trace], shots: int, sampler: Sampler, ledger: Ledger
) -> list[float]:
    """The cost at each trace, from ``shots`` shots for each circuit and setting."""
    layout = traces[0].layout
    if layout.is_plain and all(trace.layout is layout for trace in traces):
        return _plain_values(layout, traces, shots, sampler, ledger)
    places, batches = [], []
    for point, trace in enumerate(traces):
        for index, block in enumerate(trace.layout.blocks):
            if block.circuit.readout.settings:
                each = shots * (trace.layout.read_spreads[index] > 0)[:, None, :]
                places.append((point, index))
                batches.append(
                    Batch(block.circuit, block.device, trace.angles[index], UNSHIFTED, each)
                )
    samples: list[dict[int, Sample]] = [{} for _ in traces]
    for (point, index), batch, tally in zip(places, batches, sampler.run(batches, ledger)):
        samples[point][index] = Sample(traces[point].layout.blocks[index], tally, batch.shots)
    return [Measured(t.layout, found, sampler).value() for t, found in zip(traces, samples)]


def _plain_values(
    layout: Layout, traces: Sequence[Trace], shots: int, sampler: Sampler, ledger: Ledger
) -> list[float]:
    """The same for one affine circuit that was traced once, with all points in one batch."""
    (block,), (scores,) = layout.blocks, layout.scores
    assert scores is not None
    angles = np.concatenate([trace.angles[0] for trace in traces])
    each = np.full((len(traces), 1, len(block.circuit.readout.settings)), shots)
    (tally,) = sampler.run([Batch(block.circuit, block.device, angles, UNSHIFTED, each)], ledger)
    return (tally.counts[:, 0] @ scores[0] / shots + layout.prior_value).tolist()
