"""The figures that the dock shows while the user works."""

from lightning_tracker.editing import Decision
from lightning_tracker.morphometry import measure_cells
from lightning_tracker.morphometry.measures import is_network
from lightning_tracker.morphometry.wording import counted, unit_name
from lightning_tracker.traces import Trace

COLUMNS = {"cell": "cell", "length": "length", "stems": "stems", "branch_points": "forks", "tips": "tips"}
ROWS = 200  # at most


def measures_of(trace: Trace) -> tuple[str, list[str], list[list[str]]]:
    """A line about `trace`, and the header and the rows of its trees, as `measure` has them."""
    counts = {"tree": len(trace.roots), "fork": len(trace.branch_points), "tip": len(trace.tips)}
    counts |= {"loop": len(trace.loops)} if is_network(trace) else {}
    summary = ", ".join(
        [f"{trace.length:,.1f} {unit_name(trace.unit)}", *(counted(n, name) for name, n in counts.items())]
    )
    if not len(trace) or is_network(trace):
        return summary * bool(len(trace)), [], []
    table = measure_cells(trace, trees_as_cells=True).sort_values("cell")[list(COLUMNS)].head(ROWS)
    rows = [
        [f"{value:,.1f}" if isinstance(value, float) else str(value) for value in row]
        for row in table.itertuples(False)
    ]
    return summary, list(COLUMNS.values()), rows


def described(decision: Decision, place: int, count: int, trace: Trace) -> str:
    """The one at this `place` in a queue of `count`."""
    what = "These are joined" if decision.kept else "These are not joined"
    length = f"{decision.length * trace.spacing[-1]:,.0f} {unit_name(trace.unit)}"
    return f"{what}. Doubt {decision.probability:.0%}, with {length} at stake; {place + 1} of {count:,}."
