"""Running a benchmark for a reader: the table is printed as it grows, and kept as CSV files."""

import math
import sys
from collections.abc import Iterable, Sequence
from itertools import product
from pathlib import Path

from tqdm import tqdm

from lightning_tracker.benchmark.folder import LabelledImage
from lightning_tracker.benchmark.methods import Model
from lightning_tracker.benchmark.run import Benchmark, Result
from lightning_tracker.benchmark.summary import (
    VIEW_SCORES,
    Row,
    average_views,
    describe_comparison,
    describe_method,
    describe_wiring,
    summarise,
)
from lightning_tracker.io.tables import write_table
from lightning_tracker.runtime.batch import Workers, check_nothing_lost, check_writable

SCORES_FILE = "scores.csv"
SUMMARY_FILE = "summary.csv"
DECIMALS = {"error": 2, "length": 2, "diadem": 2}  # all other scores are printed with one


class Table:
    """Prints rows in Markdown, with columns that are wide enough for any of these `images` and `methods`."""

    def __init__(self, images: Iterable[str], methods: Sequence[str], scores: Sequence[str]) -> None:
        self.scores = scores
        self.widths = {"image": len("worst: ") + max(map(len, images))}
        if len(methods) > 1:
            self.widths["method"] = max(map(len, ["method", *methods]))
        self.widths |= {name: max(len(name), len("100.0")) for name in scores}

    def print_header(self) -> None:
        """Print the titles and the rule below them."""
        self._print_cells({name: name for name in self.widths})
        self._print_cells({name: "-" * width for name, width in self.widths.items()})

    def print_rows(self, rows: Iterable[Row]) -> None:
        """Print `rows`, with an empty cell for each score that one lacks."""
        for row in rows:
            numbers = {name: f"{value:.{DECIMALS.get(name, 1)}f}" for name, value in row.scores.items()}
            self._print_cells({"image": row.image, "method": row.method} | numbers)

    def _print_cells(self, cells: dict[str, str]) -> None:
        padded = []
        for name, width in self.widths.items():
            cell = cells.get(name, "")
            padded.append(cell.rjust(width) if name in self.scores else cell.ljust(width))
        tqdm.write(f"| {' | '.join(padded)} |", file=sys.stdout)  # above any progress bar
        sys.stdout.flush()


def run_and_report(benchmark: Benchmark, items: Sequence[LabelledImage], workers: Workers | None = None) -> int:
    """Check all inputs, score `items`, print the table and write the files. Returns how many traces failed.

    `workers` take an image each.
    """
    if benchmark.out:
        _check_outputs(benchmark, benchmark.out, items)
    scores = benchmark.check(items)
    if any(isinstance(method, Model) for method in benchmark.methods):
        scores.append("seconds")
    columns = [*scores, *VIEW_SCORES] if len(benchmark.views) > 1 else scores
    methods = [method.name for method in benchmark.methods]
    table = Table((item.stem for item in items), methods, columns)

    table.print_header()
    results: list[Result] = []
    if workers:
        results_by_image = workers.map(benchmark.score, items, "images", "image", benchmark.score_as_lost)
    else:
        results_by_image = map(benchmark.score, items)
    for latest in results_by_image:
        for result in latest:
            if result.failure:
                print(f"error: {result.failure}", file=sys.stderr)
        table.print_rows(average_views(latest))
        results += latest
    rows = average_views(results)
    summary = summarise(rows)
    table.print_rows(summary)

    notes = list(describe_wiring(rows))
    for method in methods:
        notes += describe_method(results, method)
    if len(methods) == 2:
        notes += describe_comparison(rows, *methods)
    if benchmark.out:
        _write_results(benchmark.out / SCORES_FILE, results, scores)
        _write_rows(benchmark.out / SUMMARY_FILE, rows + summary, columns)
        notes.append(f"The results are in {benchmark.out}.")
    if notes:
        print("", *notes, sep="\n")
    return sum(result.status == "failed" for result in results)


def _check_outputs(benchmark: Benchmark, out: Path, items: Sequence[LabelledImage]) -> None:
    """Refuse to replace an input, or an earlier result unless that was asked for."""
    check_writable(out)
    outputs = [out / SCORES_FILE, out / SUMMARY_FILE]
    for method, view in product(benchmark.methods, benchmark.views):
        if folder := benchmark.trace_folder(method, view):
            check_writable(folder)
            stems = tuple(f"{item.stem}." for item in items)
            outputs += [file for file in folder.glob("*") if file.name.startswith(stems)]
    inputs = [path for item in items for path in item]
    for method in benchmark.methods:
        if not isinstance(method, Model):
            inputs += method.files.values()
    check_nothing_lost(outputs, inputs, benchmark.job.existing, "--overwrite")


def _write_results(path: Path, results: Iterable[Result], scores: Sequence[str]) -> None:
    lines = ([one.image, one.method, one.view, one.status, *_pick(one.scores, scores)] for one in results)
    write_table(path, ["image", "method", "view", "status", *scores], lines)


def _write_rows(path: Path, rows: Iterable[Row], scores: Sequence[str]) -> None:
    lines = ([row.image, row.method, *_pick(row.scores, scores)] for row in rows)
    write_table(path, ["image", "method", *scores], lines)


def _pick(values: dict[str, float], names: Sequence[str]) -> list[float]:
    return [values.get(name, math.nan) for name in names]
