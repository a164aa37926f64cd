"""Mend merge and split errors in EM labels.

Each image gets <stem>.labels.tif, <stem>.edits.csv and <stem>.png; and <stem>.suggestions.csv, the edits that were
too doubtful to make.
"""

from pathlib import Path

from lightning_tracker.cli.options import Parser, fill_dataclass


def main(args: list[str]) -> int:
    """Proofread every image."""
    parser = Parser("proofread", __doc__)
    parser.add_batch_arguments()
    parser.add_argument("--labels", required=True, metavar="FILE", help="{stem} stands for each image's name")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--suggest", action="store_true", help="list and draw the edits, but write no labels")
    mode.add_argument("--edits", metavar="FILE", help="apply this list in place of the agents'; {stem} works here too")
    parser.add_argument(
        "--confidence",
        type=float,
        metavar="P",
        help="make the edits that help with this probability or more (default: 0.5)",
    )
    parser.add_argument("--model", metavar="NAME_OR_FILE", help="in place of the bundled model `proofreader`")
    parser.add_argument("--membranes", metavar="NAME_OR_FILE", help="in place of the bundled model `membranes`")
    parser.add_reading_arguments()
    options = parser.parse_args(args)
    if options.confidence is not None:
        if options.edits:
            parser.error("--edits makes all that it lists")
        if not 0.01 <= options.confidence <= 1:
            parser.error("--confidence must lie between 0.01 and 1")
    from lightning_tracker.em.boundaries.membranes import load_membrane_network
    from lightning_tracker.em.proofreading import apply_edits, proofread, read_edits
    from lightning_tracker.em.proofreading.api import load_team
    from lightning_tracker.em.proofreading.edits import write_edits
    from lightning_tracker.em.proofreading.mending import DEFAULT_CONFIDENCE
    from lightning_tracker.em.proofreading.picture import draw_edits
    from lightning_tracker.formats.naming import stem_of
    from lightning_tracker.io.images import ReadOptions
    from lightning_tracker.io.label_maps import read_label_map, write_label_map, write_picture
    from lightning_tracker.runtime.batch import Batch

    def fill_stem(pattern: str, image: Path) -> Path:
        return Path(pattern.replace("{stem}", stem_of(image)))

    suffixes = [".png", ".suggestions.csv", ".edits.csv", ".labels.tif"]
    if options.edits:
        suffixes.remove(".suggestions.csv")
    if options.suggest:
        suffixes.remove(".labels.tif")
    batch = Batch(options.images, options.out, suffixes, options.existing)
    patterns = filter(None, (options.labels, options.edits))
    work = batch.plan(fill_stem(pattern, image) for pattern in patterns for image in options.images)
    team = load_team(options.model)
    network = load_membrane_network(options.membranes)
    confidence = options.confidence or DEFAULT_CONFIDENCE

    def proofread_file(path: Path, stem: str) -> str:
        image = fill_dataclass(ReadOptions, options).read(path)
        labels = read_label_map(fill_stem(options.labels, path), image)
        if options.edits:
            edits = read_edits(fill_stem(options.edits, path))
            result = apply_edits(image, labels, edits, membranes=network)
        else:
            result = proofread(image, labels, model=team, membranes=network, confidence=confidence)

        files = {suffix: options.out / f"{stem}{suffix}" for suffix in suffixes}
        write_picture(files[".png"], draw_edits(image, labels, result), image=path)
        if not options.edits:
            write_edits(result.suggestions, files[".suggestions.csv"])
        write_edits(result.edits, files[".edits.csv"])
        if not options.suggest:
            write_label_map(files[".labels.tif"], result.labels, image)

        splits = sum(edit.kind.startswith("split") for edit in result.edits)
        summary = f"{len(result.edits) - splits} merges and {splits} splits"
        if options.suggest:
            summary += " suggested"
        if result.suggestions:
            summary += f", {len(result.suggestions)} more in doubt"
        return f"{summary} -> {files[suffixes[-1]]}"

    failures = batch.run(work, proofread_file)
    return 1 if failures else 0
