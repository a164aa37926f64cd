"""Detect fibre bundles in a series of dark-field tracer sections, given in the order in which they were cut.

Each gets <stem>.mask.tif, <stem>.bundles.csv and <stem>.png. This is validated on simulation only: for real
sections, chart one or two and adapt it with `fit --config bundles-adapt --data.folder DIR`.
"""

from pathlib import Path

from lightning_tracker.cli import report
from lightning_tracker.cli.options import Parser, fill_dataclass, spacing
from lightning_tracker.errors import InputError, report_out_of_memory


def main(args: list[str]) -> int:
    """Detect in every section that can be read."""
    parser = Parser("bundles", __doc__)
    parser.add_batch_arguments("SECTION")
    parser.add_argument(
        "--spacing", type=spacing, metavar="X", help="the pixel size in µm, if the files do not state it"
    )
    parser.add_argument("--model", metavar="NAME_OR_FILE", help="in place of the bundled model `bundles`")
    for name, default, unit, text in (
        ("threshold", 0.3, "P", "the least probability"),
        ("area", 0.2, "MM2", "a bundle's least area"),
        ("outline", 0.2, "MM", "its least distance from the brain's outline"),
        ("continuity", 0.2, "MM", "its greatest distance from the neighbouring sections' bundles"),
    ):
        parser.add_argument(f"--{name}", type=float, default=default, metavar=unit, help=f"{text} (default: {default})")
    options = parser.parse_args(args)
    from lightning_tracker.bundles.api import Filters, filter_regions, load_detector, measure_and_warn, predict_section
    from lightning_tracker.bundles.results import SUFFIXES, write_detection
    from lightning_tracker.bundles.sections import Section
    from lightning_tracker.runtime.batch import Batch
    from lightning_tracker.runtime.progress import progress

    batch = Batch(options.images, options.out, SUFFIXES, options.existing)
    work = batch.plan()
    filters = fill_dataclass(Filters, options)
    detector = load_detector(options.model)
    pixel_size = options.spacing[0] if options.spacing else None

    def open_section(path: Path) -> Section:
        return Section.open(path, pixel_size, detector.pixel_size)

    # The network runs on finished sections too, because their neighbours need them for the prior.
    predictions = {}
    for path, _ in progress(work, "detecting", "section"):
        try:
            with report_out_of_memory(path):
                predictions[path] = predict_section(detector, open_section(path))
        except (InputError, OSError) as error:
            report(error)
    if not predictions:
        return 1
    if detector.simulated:
        report(
            "this model is validated on simulation only. Adapt it: fit --config bundles-adapt --data.folder DIR",
            "warning",
        )
    filtered = dict(zip(predictions, filter_regions(detector, list(predictions.values()), filters), strict=True))

    def measure_file(path: Path, stem: str) -> str:
        section = open_section(path)
        detection = measure_and_warn(section, predictions[path], filtered[path], filters)
        write_detection(section, detection, options.out, stem, path)
        return f"{len(detection.bundles)} bundles -> {options.out / stem}{SUFFIXES[0]}"

    readable = [(path, stem) for path, stem in work if path in predictions]
    failures = batch.run(readable, measure_file)
    return 1 if failures or len(predictions) < len(work) else 0
