"""The figures that the dock shows while the user works."""

from lightning_tracker.editing import Decision
from lightning_tracker.morphometry import measure_cells
from lightning_tracker.morphometry.measures import is_network
from lightning_tracker.morphometry.wording import format_count, format_unit
from lightning_tracker.traces import Trace

COLUMNS = {"cell": "cell", "length": "length", "stems": "stems", "branch_points": "forks", "tips": "tips"}
MAX_ROWS = 200


def tabulate_measures(trace: Trace) -> tuple[str, list[str], list[list[str]]]:
    """A line about `trace`, and the header and the rows of its trees, as `measure` has them."""
    if not len(trace):
        return "", [], []
    parts = [
        f"{trace.length:,.1f} {format_unit(trace.unit)}",
        format_count(len(trace.roots), "tree"),
        format_count(len(trace.branch_points), "fork"),
        format_count(len(trace.tips), "tip"),
    ]
    if is_network(trace):
        return ", ".join([*parts, format_count(len(trace.loops), "loop")]), [], []
    table = measure_cells(trace, trees_as_cells=True).sort_values("cell")[list(COLUMNS)].head(MAX_ROWS)
    rows = [
        [f"{value:,.1f}" if isinstance(value, float) else str(value) for value in row]
        for row in table.itertuples(index=False)
    ]
    return ", ".join(parts), list(COLUMNS.values()), rows


def describe_decision(decision: Decision, index: int, count: int, trace: Trace) -> str:
    """A line about the `decision` at this `index` in a queue of `count`."""
    what = "These are joined" if decision.kept else "These are not joined"
    length = f"{decision.length * trace.spacing[-1]:,.0f} {format_unit(trace.unit)}"
    return f"{what}. Doubt {decision.probability:.0%}, with {length} at stake; {index + 1} of {count:,}."
