"""Mend merge and split errors in EM labels. Each image gets <stem>.labels.tif, <stem>.edits.csv and <stem>.png."""

from pathlib import Path

from lightning_tracker.cli.options import Parser, chosen


def main(args: list[str]) -> int:
    """Proofread every image."""
    parser = Parser("proofread", __doc__)
    parser.add_batch_arguments()
    parser.add_argument("--labels", required=True, metavar="FILE", help="{stem} stands for each image's name")
    how = parser.add_mutually_exclusive_group()
    how.add_argument("--suggest", action="store_true", help="list and draw the edits, but write no labels")
    how.add_argument("--edits", metavar="FILE", help="apply this list in place of the agents'; {stem} works here too")
    parser.add_argument("--model", metavar="NAME_OR_FILE", help="in place of the bundled model `proofreader`")
    parser.add_argument("--membranes", metavar="NAME_OR_FILE", help="in place of the bundled model `membranes`")
    parser.add_reading_arguments()
    options = parser.parse_args(args)
    from lightning_tracker.boundaries.membranes import membrane_network
    from lightning_tracker.io.batch import Batch
    from lightning_tracker.io.images import Reading
    from lightning_tracker.io.label_maps import read_label_map, write_label_map, write_picture
    from lightning_tracker.io.naming import stem_of
    from lightning_tracker.proofreading import apply_edits, proofread, read_edits
    from lightning_tracker.proofreading.api import load_team
    from lightning_tracker.proofreading.edits import write_edits
    from lightning_tracker.proofreading.picture import draw_edits

    def beside(pattern: str, image: Path) -> Path:
        return Path(pattern.replace("{stem}", stem_of(image)))

    suffixes = (".png", ".edits.csv", ".labels.tif")[: 2 if options.suggest else 3]
    batch = Batch(options.images, options.out, suffixes, options.existing)
    work = batch.plan(
        beside(given, image) for given in (options.labels, options.edits) if given for image in options.images
    )
    team, network = load_team(options.model), membrane_network(options.membranes)

    def one(path: Path, stem: str) -> str:
        image = chosen(Reading, options).read(path)
        labels = read_label_map(beside(options.labels, path), image)
        if options.edits:
            result = apply_edits(image, labels, read_edits(beside(options.edits, path)), membranes=network)
        else:
            result = proofread(image, labels, model=team, membranes=network)
        files = [options.out / f"{stem}{suffix}" for suffix in suffixes]
        write_picture(files[0], draw_edits(image, labels, result), image=path)
        write_edits(result.edits, files[1])
        if not options.suggest:
            write_label_map(files[2], result.labels, image)
        splits = sum(edit.kind == "split" for edit in result.edits)
        return f"{len(result.edits) - splits} merges and {splits} splits{' suggested' * options.suggest} -> {files[-1]}"

    return int(batch.run(work, one) > 0)
