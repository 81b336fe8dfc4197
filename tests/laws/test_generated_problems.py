"""A short run of ``icans bench --preset laws``: one problem of each family, at two budgets."""

import pytest

from pennylane_icans.benchmarks.laws import runs, verdicts
from pennylane_icans.benchmarks.laws.rows import ADAM
from pennylane_icans.benchmarks.laws.sweep import complete


@pytest.mark.slow
@pytest.mark.parametrize("number", range(0, 90, 10))
def test_the_default_keeps_the_laws(number):
    assert_laws_are_kept(
        complete(number, "default", [runs.SMALL, runs.LARGE, runs.PLAIN], known=[])
    )


@pytest.mark.slow
@pytest.mark.parametrize("number", [1, 44, 50])
def test_the_default_keeps_the_laws_under_bounds(number):
    rows = complete(number, "default", [runs.SMALL, runs.LARGE], known=[], is_bounded=True)
    assert all(row.is_bounded and ", 0 on a bound" not in row.description for row in rows)
    assert_laws_are_kept(rows)


def assert_laws_are_kept(rows):
    default = {row.run: row for row in rows if row.optimizer != ADAM}
    adam = {row.run: row for row in rows if row.optimizer == ADAM}
    assert {runs.SMALL, runs.LARGE} <= set(default)
    assert not verdicts.breaches(default, adam)
