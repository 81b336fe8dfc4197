"""A cost at several points, from circuits that ran together."""

from __future__ import annotations

from collections.abc import Sequence

from pennylane_icans.gradients.estimate import Measured
from pennylane_icans.gradients.moments import Sample
from pennylane_icans.planning.layout import Trace
from pennylane_icans.planning.plan import share_one_circuit
from pennylane_icans.sampling.circuit import Tally
from pennylane_icans.sampling.sampler import Sampler


def read_values(traces: Sequence[Trace], tallies: Sequence[Tally], sampler: Sampler) -> list[float]:
    """The cost at each trace, from the tallies of its ``value_batches``."""
    if share_one_circuit(traces):
        layout, ((counts, classes, shots, _),) = traces[0].layout, tallies
        (scores,) = layout.scores
        assert scores is not None
        if (shots == shots.flat[0]).all():
            return (counts[:, 0] @ scores[0] / shots.flat[0] + layout.prior_value).tolist()
        frequencies = counts[:, 0] / shots[:, 0, classes.setting]
        return (frequencies @ scores[0] + layout.prior_value).tolist()
    left, values = iter(tallies), []
    for layout, _ in traces:
        samples = {index: Sample(layout.blocks[index], next(left)) for index in layout.measuring}
        values.append(Measured(layout, samples, sampler).value())
    return values
