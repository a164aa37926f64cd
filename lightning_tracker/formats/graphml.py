"""GraphML, as NetworkX, igraph, Gephi and Cytoscape read it."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.etree import ElementTree

from lightning_tracker.formats.atomic import atomic

FORMAT_VERSION = 1
TYPES = {int: "int", float: "double", str: "string"}
Attributes = Mapping[str, int | float | str]


def write_graphml(
    path: Path, about: Attributes, nodes: Mapping[int, Attributes], edges: Sequence[tuple[int, int, Attributes]]
) -> None:
    """An undirected graph, in which two nodes may share several `edges`. An attribute that is NaN is left out."""
    document = ElementTree.Element("graphml", xmlns="http://graphml.graphdrawing.org/xmlns")
    graph, keys = ElementTree.Element("graph", edgedefault="undirected"), set()

    def describe(element: ElementTree.Element, attributes: Attributes) -> None:
        for name, value in attributes.items():
            if (key := f"{element.tag}_{name}") not in keys:
                keys.add(key)
                meaning = {"id": key, "for": element.tag, "attr.name": name, "attr.type": TYPES[type(value)]}
                ElementTree.SubElement(document, "key", meaning)
            if not (isinstance(value, float) and math.isnan(value)):
                ElementTree.SubElement(element, "data", key=key).text = format(value, ".7g" * isinstance(value, float))

    describe(graph, {"format_version": FORMAT_VERSION, **about})
    for node, attributes in nodes.items():
        describe(ElementTree.SubElement(graph, "node", id=str(node)), attributes)
    for number, (source, target, attributes) in enumerate(edges, 1):
        describe(
            ElementTree.SubElement(graph, "edge", id=f"e{number}", source=str(source), target=str(target)), attributes
        )
    document.append(graph)
    ElementTree.indent(document)
    with atomic(path) as draft:
        ElementTree.ElementTree(document).write(draft, "utf-8", xml_declaration=True)
