"""JSON and XML, parsed within the limit on nesting. No entity of an XML document is ever expanded."""

import json
import re
from typing import TypeAlias
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from jaxval._errors import InputError
from jaxval._types import Unchecked

MAX_NESTING = 32
Node: TypeAlias = "dict[str, Node] | list[Node] | str | float | bool | None"

_JSON = re.compile(r'\s*(?:\{\s*["}]|\[\s*[\[{\]])')
_XML = re.compile(
    r"\s*<(?:\?xml|!--|!DOCTYPE (?!html)|(?!html|head|body|table|div)[a-z_][\w:.-]*(?:\s+[\w:]+=|>\s*<))", re.IGNORECASE
)
_SPACE = re.compile(r"\s*")


def _too_deep() -> InputError:
    return InputError(f"it is nested more than {MAX_NESTING} levels deep, which is the limit. Save the series as CSV.")


def parse_json(text: str) -> Node:
    """None for other text. Documents that follow each other, one a line, make a list."""
    if not _JSON.match(text):
        return None
    decoder, place = json.JSONDecoder(parse_int=float, strict=False), 0
    documents: list[Unchecked] = []
    try:
        while (space := _SPACE.match(text, place)) and space.end() < len(text):
            # A table may have a line of JSON for its title.
            if documents and text[space.end()] not in "{[":
                return None
            document, place = decoder.raw_decode(text, space.end())
            documents.append(document)
    except RecursionError:
        raise _too_deep() from None
    except json.JSONDecodeError as error:
        raise InputError(
            f"it is not whole JSON ({error.msg} at line {error.lineno}, column {error.colno}). Download it again."
        ) from None
    level = documents
    for _ in range(MAX_NESTING):
        children = (child for node in level for child in (node.values() if isinstance(node, dict) else node))
        if not (level := [child for child in children if isinstance(child, dict | list)]):
            return documents[0] if len(documents) == 1 else documents
    raise _too_deep()


def parse_xml(text: str) -> Element | None:
    """None for other text. Names lose their namespaces."""
    if not _XML.match(text):
        return None
    parser, tree, depth = expat.ParserCreate(), TreeBuilder(), 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if (depth := depth + 1) > MAX_NESTING:
            raise _too_deep()
        tree.start(tag.rpartition(":")[2], attributes)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        tree.end(tag.rpartition(":")[2])

    def refuse_doctype(*_: object) -> None:
        raise InputError("it has a DOCTYPE, whose entities are not expanded. Remove that, or download it again.")

    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler, parser.CharacterDataHandler = start, end, tree.data
    parser.StartDoctypeDeclHandler = refuse_doctype
    try:
        parser.Parse(text.strip(), True)
    except expat.ExpatError as error:
        raise InputError(f"it is not whole XML ({error}). Download it again.") from None
    return tree.close()


def as_node(element: Element) -> Node:
    """An element as JSON would hold it: children of one name make a list."""
    text = (element.text or "").strip()
    attributes = {name: value for name, value in element.attrib.items() if ":" not in name and name != "xmlns"}
    if not len(element) and not attributes:
        return text
    children: dict[str, list[Node]] = {}
    for child in element:
        children.setdefault(child.tag, []).append(as_node(child))
    node: dict[str, Node] = {**attributes, **({"value": text} if text else {})}
    return node | {tag: nodes if len(nodes) > 1 else nodes[0] for tag, nodes in children.items()}
