"""The paragraph of methods, from what the traces say of their making."""

from collections import Counter
from collections.abc import Sequence

from lightning_tracker import __version__
from lightning_tracker.morphometry.comparison import Comparison
from lightning_tracker.morphometry.samples import Measuring, Sample
from lightning_tracker.morphometry.study import Study
from lightning_tracker.morphometry.wording import counted, unit_name

WAYS = 6  # of tracing that are spelt out


def methods(study: Study, measuring: Measuring, comparison: Comparison | None) -> str:
    """How the traces were made, measured and compared."""
    ways = Counter(map(_how_traced, study.samples)).most_common()
    text = [f"{counted(count, 'trace')} {'was' if count == 1 else 'were'} {way}." for way, count in ways[:WAYS]]
    if rest := sum(count for _, count in ways[WAYS:]):
        text.append(f"For {rest} more, see the headers of their SWC files.")
    text.append(f"Measurements were made with lightning_tracker {__version__}.")
    if len(cells := study.tables["cells"]):
        steps = " or ".join(f"{study.steps[unit]:g} {unit_name(unit)}" for unit in cells.unit.unique())
        frames = ", over all frames" * bool(study.lapses)
        roots = ", or the root of a tree without one," * measuring.trees_as_cells
        text.append(
            f"Each soma{roots} with its fibres was one cell ({len(cells):,} in all{frames}), and had outgrowth"
            " if its longest path exceeded its soma's diameter."
            f" Sholl crossings were counted around each soma, every {steps}."
        )
        if any(misses_bare_cells(sample) for sample in study.samples):
            text.append("Without a nuclear stain, cells with no fibre at all were not detected.")
    if measuring.intensity:
        text.append(
            f"The intensity of channel {', '.join(map(str, measuring.intensity))} (counted from 0) was the mean within"
            " each node's radius, less the median of a ring around it that excluded all traced fibres."
        )
    return " ".join([*text, *(_how_compared(comparison) if comparison else ())])


def misses_bare_cells(sample: Sample) -> bool:
    """Whether a field of cells was traced in a way that cannot find those without fibres."""
    options = sample.provenance.options
    return options.get("mode") == "auto" and "nuclei" not in options and sample.summary["cells"] > 0


def _how_traced(sample: Sample) -> str:
    known, options = sample.provenance, sample.provenance.options
    if not known.version:
        return "read from files that do not record how they were made"
    nuclei = options.get("nuclei")
    details: Sequence[tuple[object, str]] = (
        (True, f"mode {options.get('mode')}"),
        (options.get("seeds"), "from seeds"),
        (known.channel is not None, f"channel {known.channel}, counted from 0"),
        (nuclei is not None, "with a nuclear stain" if nuclei is True else f"nuclei in channel {nuclei}"),
        (True, f"{options.get('polarity')} fibres"),
        (True, f"sensitivity {options.get('sensitivity')}"),
        (options.get("project"), "in projection"),
        (
            options.get("prune"),
            f"side branches under {options.get('prune')} {unit_name(sample.summary['unit'])} pruned",
        ),
        (options.get("corrections"), "then corrected interactively"),
        (known.region, "within a region"),
        (options.get("keep_artefacts"), "artefacts kept"),
        (options.get("screen"), f"artefact network {options.get('screen')}"),
        (sample.summary["unit"] == "um", f"pixels of {sample.spacing[-1]:.3g} µm"),
    )
    return (
        f"made with lightning_tracker {known.version}, which builds on Dai et al. (2019), and its model {known.model}"
        f" (weights {known.weights}; {'; '.join(text for applies, text in details if applies)})"
    )


def _how_compared(comparison: Comparison) -> list[str]:
    unit, names, observed = comparison.groups.unit, comparison.groups.names, comparison.observations

    def sizes(name: str) -> str:
        own = {level: table[table.group == name] for level, table in observed.items() if level != "network"}
        counts: dict[str, int] = {level: len(own[level]) for level in ("image", "cell") if level in own}
        counts = {unit: 0} | counts | {unit: own["image"].replicate.nunique()}
        return f"{name}: {', '.join(counted(count, thing) for thing, count in counts.items())}"

    return [
        *["Cells that touched the edge of the field were left out."] * comparison.whole_cells,
        *[f"Time-lapses were compared at frame {comparison.frame}, counted from 0."] * (comparison.frame is not None),
        f"The unit of replication was the {unit} ({'; '.join(map(sizes, names))}).",
        f"Values were averaged within each {unit}, and groups are given as the mean of those with its 95% confidence"
        " interval from Student's t distribution.",
        *[f"Each was compared with {names[0]} by Welch's two-sided t test, not adjusted for multiple comparisons."]
        * (len(names) > 1),
    ]
