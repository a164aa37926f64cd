"""Find cells in electron micrographs. Each gets <stem>.labels.tif, <stem>.boundaries.tif and <stem>.png."""

from pathlib import Path

from lightning_tracker.cli.options import Parser, fill_dataclass

SUFFIXES = (".boundaries.tif", ".png", ".labels.tif")
MAX_SHOWN_SECTIONS = 9  # of a stack, in the picture


def main(args: list[str]) -> int:
    """Segment every image."""
    parser = Parser("boundaries", __doc__)
    parser.add_batch_arguments()
    parser.add_argument("--method", choices=["learned", "fusion"], default="learned", help="a U-Net, or Zhu et al.'s")
    parser.add_argument("--link", action="store_true", help="give a cell one id through a stack")
    parser.add_argument("--no-amend", action="store_true", help="leave gaps open")
    parser.add_argument("--model", metavar="NAME_OR_FILE", help="in place of the bundled model `membranes`")
    parser.add_reading_arguments()
    options = parser.parse_args(args)
    if options.model and options.method == "fusion":
        parser.error("--method fusion uses no --model")
    import numpy as np
    from scipy import ndimage

    from lightning_tracker.em.boundaries import find_boundaries
    from lightning_tracker.em.boundaries.membranes import load_membrane_network
    from lightning_tracker.io.images import ReadOptions, load_sections
    from lightning_tracker.io.label_maps import tint_section, write_label_map, write_picture
    from lightning_tracker.io.overlay import DOUBT_COLOUR, PALETTE, arrange_in_grid
    from lightning_tracker.metrics.segmentation import membranes_of
    from lightning_tracker.runtime.batch import Batch

    batch = Batch(options.images, options.out, SUFFIXES, options.existing)
    work = batch.plan()
    network = load_membrane_network(options.model) if options.method == "learned" else None

    def segment_file(path: Path, stem: str) -> str:
        image = fill_dataclass(ReadOptions, options).read(path)
        found = find_boundaries(image, options.method, amend=not options.no_amend, model=network, link=options.link)
        sections = load_sections(image)
        cells = found.labels.reshape(sections.shape)
        amended = found.amended.reshape(sections.shape)
        pictures = []
        for z in np.unique(np.linspace(0, len(sections) - 1, MAX_SHOWN_SECTIONS).astype(int)):
            layers = [(membranes_of(cells[z]), PALETTE[0], 0.8), (ndimage.binary_dilation(amended[z]), DOUBT_COLOUR, 1)]
            pictures.append(tint_section(sections[z], layers))

        boundaries_path, picture_path, labels_path = (options.out / f"{stem}{suffix}" for suffix in SUFFIXES)
        write_label_map(boundaries_path, np.where(found.membrane, 0, 255).astype(np.uint8), image)
        write_picture(picture_path, arrange_in_grid(pictures, 3), image=path)
        write_label_map(labels_path, found.labels, image)

        gaps = sum(ndimage.label(plane, np.ones((3, 3)))[1] for plane in amended)
        summary = f"{found.labels.max()} cells, {gaps} gaps amended (red in the picture) -> {labels_path}"
        gauged = network is None or network.pixel_size
        return f"{found.look}: {summary}" if gauged else summary

    failures = batch.run(work, segment_file)
    return 1 if failures else 0
