"""Put gates that change different terms of the observable into packs, which are shifted at once."""

from dataclasses import replace

import numpy as np

from pennylane_icans.circuits.circuit import Circuit, Shifts
from pennylane_icans.circuits.packing import Packing
from pennylane_icans.circuits.readout import Readout
from pennylane_icans.circuits.stencil import Stencil
from pennylane_icans.circuits.terms import TermReadout

#: The gates of a pack, by their places in the stencil.
Pack = tuple[int, ...]


def pack_gates(circuit: Circuit, stencil: Stencil, reached: np.ndarray) -> Packing:
    """Return the circuits that read each gate on the terms in its light cone, and no others.

    Args:
        reached: (gates, contributions): whether each gate can change each contribution of the
            readout's settings
    """
    if not reached.any():
        return Packing.unshifted(circuit, stencil)
    readout, is_read, term_group = _merge_terms(circuit.readout, reached)

    first_rows: dict[Pack, int] = {}  # A pack has one set of rows, for all groups that need it.
    n_rows = 0
    n_packs = 0
    readings = []
    for group in range(term_group.max() + 1):
        for pack in _first_fit(is_read[:, term_group == group], stencil):
            n_shifts = len(stencil.rules[pack[0]].shift)
            if pack not in first_rows:
                first_rows[pack] = n_rows
                n_rows += n_shifts
            for place, gate in enumerate(pack):
                for k in range(n_shifts):
                    shift = stencil.starts[gate] + k
                    row = first_rows[pack] + k
                    readings.append((gate, shift, row, group, n_packs, place))
            n_packs += 1

    gates, shifts, rows, groups, packs, places = np.array(readings, dtype=np.int64).T.copy()
    return Packing(
        circuit=replace(circuit, readout=readout),
        stencil=stencil,
        shifts=_shifts_of(list(first_rows), stencil),
        term_group=term_group,
        is_read=is_read,
        gate=gates,
        shift=shifts,
        coefficient=stencil.coefficient[shifts],
        row=rows,
        group=groups,
        pack_of_reading=packs,
        place=places,
    )


def _merge_terms(
    readout: Readout, reached: np.ndarray
) -> tuple[TermReadout, np.ndarray, np.ndarray]:
    """Make one term of the contributions of a group that serve one feature and share their gates.

    Returns:
        The readout of those terms, which (gates, terms) are reached, and the group of each term.
    """
    numbers: dict[tuple[int, int, bytes], int] = {}
    columns = []  # for each term, the column of ``reached`` of its first contribution
    term_group = []
    terms_of_groups = []
    column = 0
    for group, setting in enumerate(readout.settings):
        terms = []
        for contribution in setting.contributions:
            key = group, contribution.feature, reached[:, column].tobytes()
            if key not in numbers:
                numbers[key] = len(numbers)
                columns.append(column)
                term_group.append(group)
            terms.append(numbers[key])
            column += 1
        terms_of_groups.append(np.array(terms))
    by_term = TermReadout(
        readout.settings, readout.offsets, whole=readout, terms=tuple(terms_of_groups)
    )
    return by_term, reached[:, columns], np.array(term_group, dtype=np.int64)


def _first_fit(reached: np.ndarray, stencil: Stencil) -> list[Pack]:
    """Put each gate, widest light cone first, into the first pack whose terms it leaves alone."""
    widths = reached.sum(axis=1)
    widest_first = np.argsort(-widths, kind="stable")[: np.count_nonzero(widths)]
    cones_as_bytes = np.packbits(reached, axis=1)
    packs: list[list[int]] = []
    taken: list[int] = []  # for each pack, the set of its terms, as the bits of an integer
    for gate in widest_first.tolist():
        cone = int.from_bytes(cones_as_bytes[gate].tobytes())
        rule = stencil.rules[gate]
        for index, terms in enumerate(taken):
            if not terms & cone and stencil.rules[packs[index][0]] is rule:
                packs[index].append(gate)
                taken[index] |= cone
                break
        else:
            packs.append([gate])
            taken.append(cone)
    return [tuple(sorted(pack)) for pack in packs]


def _shifts_of(packs: list[Pack], stencil: Stencil) -> Shifts:
    """Return a row for each shift of each pack. The gates of a pack have the same rule."""
    pack_size = max(map(len, packs))
    shift_of_row: list[int] = []
    slots_of_row = []
    for pack in packs:
        first_shift = stencil.starts[pack[0]]
        n_shifts = len(stencil.rules[pack[0]].shift)
        slots = np.full(pack_size, -1)
        slots[: len(pack)] = stencil.slots[list(pack)]
        shift_of_row += range(first_shift, first_shift + n_shifts)
        slots_of_row += [slots] * n_shifts
    table = np.array(slots_of_row)  # (rows, places)
    return Shifts(
        slot=table[:, 0],
        scale=stencil.shifts.scale[shift_of_row],
        shift=stencil.shifts.shift[shift_of_row],
        others=table[:, 1:] if pack_size > 1 else None,
    )
