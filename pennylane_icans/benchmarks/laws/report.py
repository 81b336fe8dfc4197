"""The report: what breaks which law, how true the values are, and what is left."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from statistics import geometric_mean

from pennylane_icans.benchmarks.laws import runs, verdicts
from pennylane_icans.benchmarks.laws.problems import FAMILIES, SPELLINGS, family_and_spelling
from pennylane_icans.benchmarks.laws.rows import ADAM, Row
from pennylane_icans.benchmarks.laws.verdicts import Breach

#: In a geometric mean, what is left counts as at least this.
LEAST_LEFT = 1e-4
#: The rows of one optimizer, by the number of the problem and then by the name of the run.
ByProblem = dict[int, dict[str, Row]]


def report(rows: Sequence[Row], rule: str) -> str:
    """Return the Markdown report on one version of the default."""
    by_optimizer: dict[str, ByProblem] = defaultdict(lambda: defaultdict(dict))
    for row in sorted(rows, key=lambda row: row.problem):
        by_optimizer[row.optimizer][row.problem][row.run] = row
    default = by_optimizer[rule]
    if not default:
        others = sorted({row.optimizer for row in rows} - {ADAM})
        raise ValueError(f"There are no rows of the rule {rule!r}. The rules are {others}.")
    found = {
        number: verdicts.breaches(of_problem, by_optimizer[ADAM][number])
        for number, of_problem in default.items()
    }
    broken = {number: breaches for number, breaches in found.items() if breaches}
    parts = [
        f"# The laws{' under bounds' * any(row.is_bounded for row in rows)}, for the rule {rule}",
        f"Problems that break a law: {_share(len(broken), len(found))}.",
        _by_law(found),
        _by_group("family", FAMILIES, {n: family_and_spelling(n)[0] for n in found}, found),
        _by_group("spelling", SPELLINGS, {n: family_and_spelling(n)[1] for n in found}, found),
        _values([row for row in rows if row.optimizer == rule]),
        _what_is_left(by_optimizer, rule),
        "\n".join(_line(number, default[number], breaches) for number, breaches in broken.items()),
    ]
    return "\n\n".join(filter(None, parts))


def _share(count: int, total: int) -> str:
    return f"{count} of {total} ({count / total:.1%})"


def _table(head: Sequence[str], body: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (head, ["---"] * len(head), *body))


def _by_law(found: Mapping[int, list[Breach]]) -> str:
    laws_broken = [{breach.law for breach in breaches} for breaches in found.values()]
    body = [
        [law, _share(sum(law in laws for laws in laws_broken), len(found))] for law in verdicts.LAWS
    ]
    return _table(["law", "problems that break it"], body)


def _by_group(
    title: str, names: Iterable[str], group_of: Mapping[int, str], found: Mapping[int, list[Breach]]
) -> str:
    body = []
    for name in names:
        is_broken = [bool(found[number]) for number in found if group_of[number] == name]
        if is_broken:
            body.append([name, _share(sum(is_broken), len(is_broken))])
    return _table([title, "problems that break a law"], body)


def _values(rows: Iterable[Row]) -> str:
    """Count the true values of each method, and of each of its plans where it took several."""
    by_method: dict[str, list[Row]] = defaultdict(list)
    for row in rows:
        if row.run in runs.BUDGETS and row.failure is None:
            by_method[str(row.method)].append(row)

    def line(name: str, group: list[Row]) -> list[str]:
        return [name, _share(sum(verdicts.is_within(row, 2) for row in group), len(group))]

    body = []
    for method, group in sorted(by_method.items()):
        body.append(line(method, group))
        plans = sorted({str(row.plan) for row in group})
        for plan in plans if len(plans) > 1 else ():
            on_plan = [row for row in group if str(row.plan) == plan]
            body.append(line(f"{method}, on the {plan} plan", on_plan))
    return _table(["method", "values within two standard errors"], body) if body else ""


def _what_is_left(by_optimizer: Mapping[str, ByProblem], rule: str) -> str:
    """Compare the rule with Adam and with other rules, where they ran on all of its problems."""

    def mean_left(optimizer: str, run: str) -> str:
        numbers = [number for number, rows in by_optimizer[rule].items() if run in rows]
        theirs = by_optimizer[optimizer]
        if not numbers or not all(run in theirs.get(number, {}) for number in numbers):
            return ""
        return f"{geometric_mean(max(theirs[n][run].left, LEAST_LEFT) for n in numbers):.3g}"

    budgets = runs.SMALL, runs.LARGE
    body = []
    for optimizer in dict.fromkeys([rule, ADAM, *by_optimizer]):
        means = [mean_left(optimizer, run) for run in budgets]
        if any(means):
            body.append([optimizer, *means])
    head = ["geometric mean of what is left", *(f"{run} shots" for run in budgets)]
    return _table(head, body) if body else ""


def _line(number: int, rows: Mapping[str, Row], breaches: list[Breach]) -> str:
    family, spelling = family_and_spelling(number)
    description = next(row.description for row in rows.values() if row.run != runs.PLAIN)
    methods = " and ".join(sorted({row.method for row in rows.values() if row.method}))
    context = f"{description}; {methods} method" if methods else description
    evidence = "; ".join(f"{breach.law}: {breach.evidence}" for breach in breaches)
    return f"- **{number}** {family}, {spelling} ({context}). {' '.join(evidence.split())}"
