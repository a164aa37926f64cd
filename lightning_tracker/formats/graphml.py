"""GraphML, as NetworkX, igraph, Gephi and Cytoscape read it."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.etree import ElementTree

from lightning_tracker.formats.atomic import atomic

FORMAT_VERSION = 1
ATTRIBUTE_TYPES = {int: "int", float: "double", str: "string"}
Attributes = Mapping[str, int | float | str]


def write_graphml(
    path: Path, about: Attributes, nodes: Mapping[int, Attributes], edges: Sequence[tuple[int, int, Attributes]]
) -> None:
    """Write an undirected graph, in which two nodes may share several `edges`.

    `about` holds the attributes of the graph itself. An attribute that is NaN is left out.
    """
    document = ElementTree.Element("graphml", xmlns="http://graphml.graphdrawing.org/xmlns")
    graph = ElementTree.Element("graph", edgedefault="undirected")
    declared = set()

    def add_attributes(element: ElementTree.Element, attributes: Attributes) -> None:
        for name, value in attributes.items():
            key = f"{element.tag}_{name}"
            if key not in declared:
                declared.add(key)
                type_name = ATTRIBUTE_TYPES[type(value)]
                declaration = {"id": key, "for": element.tag, "attr.name": name, "attr.type": type_name}
                ElementTree.SubElement(document, "key", declaration)
            if isinstance(value, float) and math.isnan(value):
                continue
            text = f"{value:.7g}" if isinstance(value, float) else str(value)
            ElementTree.SubElement(element, "data", key=key).text = text

    add_attributes(graph, {"format_version": FORMAT_VERSION, **about})
    for node, attributes in nodes.items():
        add_attributes(ElementTree.SubElement(graph, "node", id=str(node)), attributes)
    for number, (source, target, attributes) in enumerate(edges, 1):
        edge = ElementTree.SubElement(graph, "edge", id=f"e{number}", source=str(source), target=str(target))
        add_attributes(edge, attributes)
    document.append(graph)
    ElementTree.indent(document)
    with atomic(path) as draft:
        ElementTree.ElementTree(document).write(draft, "utf-8", xml_declaration=True)
