"""How a bundle detector does on sections from the second generator, as it is and after adapting it to a chart or two.

Adapting learns from one animal of a lab, and is scored on others. Options that this tool does not know go to
`fit --config bundles-adapt`.
"""

import argparse
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from PIL import Image as Pillow

from lightning_tracker.bundles.api import Filters, load_detector
from lightning_tracker.training.runs import new_run_folder
from tools.benchmarks.common import fit, launch, print_markdown
from tools.papers import second_sections
from tools.papers.bundles_scoring import (
    SCORE_TITLES,
    Score,
    Series,
    draw_miniatures,
    open_series,
    score_animals,
    score_best_threshold,
    survey_animals,
)


def draw_animals(lab: int, options: argparse.Namespace) -> list[Series]:
    """The animals of `lab` that are scored. The one numbered 0 is kept for adapting."""
    drawn = (second_sections.Series(lab, options.sections, options.side, n + 1) for n in range(options.animals))
    return [open_series(map(series.section, range(series.count)), series.pixel_size) for series in drawn]


def adapt(lab: int, charts: int, folder: Path, options: argparse.Namespace, overrides: list[str]) -> float:
    """Adapt to that many `charts` of `lab`'s own animal as a user would, into `folder`/run. Returns the seconds."""
    series = second_sections.Series(lab, 6, options.side)
    for number in range(charts):
        z = number * 5 // max(1, charts - 1)  # spread from the first section to the last
        for name, pixels in zip(("images", "labels"), series.section(z), strict=True):
            (folder / name).mkdir(parents=True, exist_ok=True)
            Pillow.fromarray(pixels).save(folder / name / f"{number}.png")
    data = "--data.folder", folder, "--data.spacing", series.pixel_size
    return fit("bundles-adapt", folder / "run", "--weights", options.model, *data, *overrides)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--model", default="bundles")
    parser.add_argument(
        "--labs", type=int, nargs="+", default=range(16), help="0 has the published figure's appearance"
    )
    parser.add_argument("--charts", type=int, nargs="+", choices=[1, 2, 3], help="adapt to so many, in each lab")
    parser.add_argument("--animals", type=int, default=2, help="to score, in each lab")
    parser.add_argument("--sections", type=int, default=3, help="of each")
    parser.add_argument("--side", type=float, default=9.0, help="of a section, in mm")
    parser.add_argument("--out", type=Path, default=Path("runs"))
    options, overrides = parser.parse_known_args()
    detector = load_detector(options.model)
    labs = {lab: draw_animals(lab, options) for lab in options.labs}

    def score(model: str | Path, animals: list[Series]) -> Score:
        detector = load_detector(model)
        return score_animals(detector, animals, survey_animals(detector, animals), Filters())

    def rows_without_adapting() -> Iterator[list[object]]:
        surveys = {lab: survey_animals(detector, animals) for lab, animals in labs.items()}
        for lab, animals in labs.items():
            yield [f"lab {lab}", *score_animals(detector, animals, surveys[lab], Filters())]
        all_animals = list(chain(*labs.values()))
        all_surveys = list(chain(*surveys.values()))
        yield ["all labs", *score_animals(detector, all_animals, all_surveys, Filters())]
        yield [
            "all labs, without the prior",
            *score_animals(detector, all_animals, all_surveys, Filters(), prior=False),
        ]
        yield ["all labs, by a tuned threshold", *score_best_threshold(all_animals)]
        yield ["the miniature brain", *score(options.model, draw_miniatures(options.animals, 16))]

    def rows_with_adapting() -> Iterator[list[object]]:
        root = new_run_folder(options.out, "transfer")
        for lab, animals in labs.items():
            yield [f"lab {lab}, no chart", *score(options.model, animals), ""]
            for charts in options.charts:
                folder = root / f"lab{lab}-{charts}"
                seconds = adapt(lab, charts, folder, options, overrides)
                yield [f"lab {lab}, {charts}", *score(folder / "run/model.pt", animals), seconds]

    if options.charts:
        print_markdown(["charts", *SCORE_TITLES, "training s"], rows_with_adapting())
    else:
        print_markdown(["sections", *SCORE_TITLES], rows_without_adapting())


if __name__ == "__main__":
    launch(main)
