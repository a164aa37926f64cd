"""The paragraph of methods, from what the traces say of their making."""

from collections import Counter

from lightning_tracker import __version__
from lightning_tracker.morphometry.comparison import Comparison
from lightning_tracker.morphometry.samples import Sample, TraceMeasurer
from lightning_tracker.morphometry.study import Study
from lightning_tracker.morphometry.wording import format_count, format_unit

MAX_PROCEDURES = 6  # different ways of tracing that are spelt out


def describe_methods(study: Study, measuring: TraceMeasurer, comparison: Comparison | None) -> str:
    """A paragraph on how the traces were made, measured and compared."""
    procedures = Counter(map(_describe_tracing, study.samples)).most_common()
    sentences = []
    for procedure, count in procedures[:MAX_PROCEDURES]:
        sentences.append(f"{format_count(count, 'trace')} {'was' if count == 1 else 'were'} {procedure}.")
    if remaining := sum(count for _, count in procedures[MAX_PROCEDURES:]):
        sentences.append(f"For {remaining} more, see the headers of their SWC files.")
    sentences.append(f"Measurements were made with lightning_tracker {__version__}.")
    cells = study.tables["cells"]
    if len(cells):
        steps = " or ".join(f"{study.sholl_steps[unit]:g} {format_unit(unit)}" for unit in cells.unit.unique())
        frames = ", over all frames" if study.time_lapses else ""
        roots = ", or the root of a tree without one," if measuring.trees_as_cells else ""
        sentences.append(
            f"Each soma{roots} with its fibres was one cell ({len(cells):,} in all{frames}), and had outgrowth"
            " if its longest path exceeded its soma's diameter."
            f" Sholl crossings were counted around each soma, every {steps}."
        )
        if any(misses_bare_cells(sample) for sample in study.samples):
            sentences.append("Without a nuclear stain, cells with no fibre at all were not detected.")
    if measuring.intensity:
        sentences.append(
            f"The intensity of channel {', '.join(map(str, measuring.intensity))} (counted from 0) was the mean within"
            " each node's radius, less the median of a ring around it that excluded all traced fibres."
        )
    if comparison:
        sentences += _describe_comparison(comparison)
    return " ".join(sentences)


def misses_bare_cells(sample: Sample) -> bool:
    """Whether a field of cells was traced in a way that cannot find those without fibres."""
    options = sample.provenance.options
    return options.get("mode") == "auto" and "nuclei" not in options and sample.summary["cells"] > 0


def _describe_tracing(sample: Sample) -> str:
    """How a sample's trace was made, as words that follow "The trace was"."""
    provenance = sample.provenance
    if not provenance.version:
        return "read from files that do not record how they were made"
    options = provenance.options
    unit = sample.summary["unit"]
    details = [f"mode {options.get('mode')}"]
    if options.get("seeds"):
        details.append("from seeds")
    if provenance.channel is not None:
        details.append(f"channel {provenance.channel}, counted from 0")
    nuclei = options.get("nuclei")
    if nuclei is not None:
        details.append("with a nuclear stain" if nuclei is True else f"nuclei in channel {nuclei}")
    details.append(f"{options.get('polarity')} fibres")
    details.append(f"sensitivity {options.get('sensitivity')}")
    if options.get("project"):
        details.append("in projection")
    if options.get("prune"):
        details.append(f"side branches under {options['prune']} {format_unit(unit)} pruned")
    if options.get("corrections"):
        details.append("then corrected interactively")
    if provenance.region:
        details.append("within a region")
    if options.get("keep_artefacts"):
        details.append("artefacts kept")
    if options.get("screen"):  # Stored traces name their artefact network under this key.
        details.append(f"artefact network {options['screen']}")
    if unit == "um":
        details.append(f"pixels of {sample.spacing[-1]:.3g} µm")
    return (
        f"made with lightning_tracker {provenance.version}, which builds on Dai et al. (2019),"
        f" and its model {provenance.model} (weights {provenance.weights}; {'; '.join(details)})"
    )


def _describe_comparison(comparison: Comparison) -> list[str]:
    """The sentences on what was compared, and by which statistics."""
    kind = comparison.groups.replicate_kind
    names = comparison.groups.names
    sentences = []
    if comparison.whole_cells:
        sentences.append("Cells that touched the edge of the field were left out.")
    if comparison.frame is not None:
        sentences.append(f"Time-lapses were compared at frame {comparison.frame}, counted from 0.")
    sizes = "; ".join(_describe_group_size(comparison, name) for name in names)
    sentences.append(f"The unit of replication was the {kind} ({sizes}).")
    sentences.append(
        f"Values were averaged within each {kind}, and groups are given as the mean of those with its 95% confidence"
        " interval from Student's t distribution."
    )
    if len(names) > 1:
        sentences.append(
            f"Each was compared with {names[0]} by Welch's two-sided t test, not adjusted for multiple comparisons."
        )
    return sentences


def _describe_group_size(comparison: Comparison, name: str) -> str:
    """Such as `control: 3 animals, 12 images, 80 cells`."""
    rows = {level: table[table.group == name] for level, table in comparison.observations.items()}
    counts = {comparison.groups.replicate_kind: rows["image"].replicate.nunique()}
    for level in ("image", "cell"):
        if level in rows:
            counts.setdefault(level, len(rows[level]))
    return f"{name}: {', '.join(format_count(count, noun) for noun, count in counts.items())}"
