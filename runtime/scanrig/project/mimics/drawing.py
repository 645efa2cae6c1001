"""Read an SVG file into a drawing that can neither run nor load anything.

The drawing is built anew from what an allow-list knows. The file's text never reaches a browser.
"""

import base64
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from urllib.parse import unquote
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from scanrig.core.errors import InputError
from scanrig.project.mimics import styles

MAX_ELEMENTS = 20_000
MAX_NESTING = 64
MAX_DRAWN = 200_000
"""Elements that a browser has to draw, when each `use`, pattern and marker is counted in full."""

_SVG = "http://www.w3.org/2000/svg"
_XLINK_HREF = "http://www.w3.org/1999/xlink href"
_XML_SPACE = "http://www.w3.org/XML/1998/namespace space"
_TEXTS = frozenset({"text", "tspan", "textPath"})
_ELEMENTS = _TEXTS | frozenset(
    """
    circle clipPath defs ellipse feBlend feColorMatrix feComposite feDropShadow feFlood
    feGaussianBlur feMerge feMergeNode feOffset filter g image line linearGradient marker mask path
    pattern polygon polyline radialGradient rect stop svg symbol use
    """.split()  # noqa: SIM905
)
_ATTRIBUTES = styles.PROPERTIES | frozenset(
    """
    class clipPathUnits cx cy d dx dy filterUnits fx fy gradientTransform gradientUnits height in
    in2 k1 k2 k3 k4 lengthAdjust markerHeight markerUnits markerWidth maskContentUnits maskUnits
    mode offset operator orient patternContentUnits patternTransform patternUnits points
    preserveAspectRatio r refX refY result rotate rx ry spreadMethod startOffset stdDeviation
    textLength type values viewBox width x x1 x2 y y1 y2
    """.split()  # noqa: SIM905
)
_NEVER_DRAWN = ("title", "desc", "metadata")
_EMBEDDED = re.compile(r"data:image/(png|jpeg|jpg|gif|webp|svg\+xml)((?:;[\w=-]+)*+),", re.I)
_LENGTH = re.compile(r"\s*(\d*\.?\d+)\s*(px|pt|pc|mm|cm|in|)\s*")
_PIXELS = {"": 1, "px": 1, "pt": 96 / 72, "pc": 16, "mm": 96 / 25.4, "cm": 96 / 2.54, "in": 96}
_LARGEST_SIZE = 1e9


@dataclass
class Node:
    """One element of a drawing."""

    name: str
    attributes: dict[str, str]
    data: dict[str, str]
    """Its `data-` attributes, without that prefix."""
    children: list["Node | str"] = field(default_factory=list)

    def walk(self) -> Iterator["Node"]:
        """Itself and all below it, in the order of the file. Pages number the elements so too."""
        waiting = [self]
        while waiting:
            node = waiting.pop()
            yield node
            waiting += [child for child in reversed(node.children) if isinstance(child, Node)]

    def plain(self) -> list[Any]:
        """As JSON holds it: name, attributes, children."""
        children = [it if isinstance(it, str) else it.plain() for it in self.children]
        return [self.name, self.attributes, children]


class Drawing(NamedTuple):
    """What is left of a file."""

    root: Node
    rules: list[str]
    """Those of its style sheets."""
    width: float
    height: float
    left_out: list[str]
    """What the file has and the drawing lacks, in words."""


def read_drawing(text: str, *, embedded: bool = False) -> Drawing:
    """The drawing in an SVG file's text, or `InputError`. `embedded` is for an image in another."""
    source = _parse(text)
    if _svg_name(source) != "svg":
        raise InputError("this is XML, but no SVG drawing; save or export it as SVG")
    copier = _Copier(embedded)
    root = copier.copy(source)
    assert root
    _refuse_multiplying(root)
    width, height = (0.0, 0.0) if embedded else _fit_to_page(root)
    return Drawing(root, copier.rules, width, height, list(copier.left_out))


def _parse(text: str) -> Element:
    builder, parser = TreeBuilder(), expat.ParserCreate(namespace_separator=" ")
    count = depth = 0

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal count, depth
        count, depth = count + 1, depth + 1
        if count > MAX_ELEMENTS:
            raise InputError(f"more than the limit of {MAX_ELEMENTS:,} elements; simplify it")
        if depth > MAX_NESTING:
            raise InputError(f"nested deeper than the limit of {MAX_NESTING}; ungroup some of it")
        builder.start(name, attributes)

    def end(name: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(name)

    def doctype(name: str, system: str | None, public: str | None, has_subset: bool) -> None:
        if has_subset:
            raise InputError("its DOCTYPE declares entities, which are not read; save a plain SVG")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = builder.data, doctype
    try:
        parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        raise InputError(f"not valid SVG: {error}; save or export it as plain SVG") from None
    return builder.close()


def _svg_name(element: Element) -> str | None:
    """An element's name, or None for one that an editor keeps for itself."""
    namespace, _, name = element.tag.rpartition(" ")
    return name if namespace in ("", _SVG) else None


class _Copier:
    """Copies what is allowed, and notes what is not."""

    def __init__(self, embedded: bool) -> None:
        self.rules: list[str] = []
        self.left_out: dict[str, None] = {}
        self._embedded = embedded

    def copy(self, source: Element) -> Node | None:
        name, children = _svg_name(source), list(source)
        if name is None or name in _NEVER_DRAWN:
            return None
        if name == "style":
            sheet = "".join(source.itertext())
            self.rules += styles.rules(sheet)
            self._note_references(sheet)
            return None
        if name == "switch":
            name, children = "g", _fallback(children)
            if not children:
                self.left_out["HTML labels that have no plain text beside them"] = None
        elif name == "a":
            name = "g"
        if name not in _ELEMENTS:
            self.left_out[f"<{name:.40}> elements"] = None
            return None
        data = {key[5:]: it for key, it in source.items() if key.startswith("data-")}
        node = Node(name, dict(self._attributes(name, source)), data)
        if name in _TEXTS and source.text:
            node.children.append(source.text)
        for child in children:
            if copied := self.copy(child):
                node.children.append(copied)
            if name in _TEXTS and child.tail:
                node.children.append(child.tail)
        return node

    def _attributes(self, name: str, source: Element) -> Iterator[tuple[str, str]]:
        for key, value in source.items():
            if key in ("href", _XLINK_HREF):
                if _svg_name(source) != "a" and self._is_inside(name, value.strip()):
                    yield "href", value.strip()
                elif name != "g":
                    self.left_out["references to other files (embed images instead)"] = None
            elif key == "style":
                self._note_references(value)
                yield key, styles.declarations(value)
            elif key == "id" or (key in _ATTRIBUTES and styles.is_harmless(value)):
                yield key, value
            elif key == _XML_SPACE:
                yield "xml:space", value
            elif key.lower().startswith("on"):
                self.left_out["event handlers"] = None
            elif key in _ATTRIBUTES:
                self._note_references(value)

    def _is_inside(self, name: str, reference: str) -> bool:
        if name != "image":
            return reference.startswith("#")
        found = _EMBEDDED.match(reference)
        if not found or found[1].lower() != "svg+xml":
            return bool(found)
        if self._embedded:
            raise InputError("it embeds yet another SVG image")
        # A browser runs and loads nothing for an image, but it can be kept busy by one.
        body = unquote(reference[found.end() :])
        try:
            if "base64" in found[2].lower():
                body = base64.b64decode(body).decode("utf-8-sig", errors="replace")
            read_drawing(body, embedded=True)
        except (InputError, ValueError):
            self.left_out["an embedded SVG image that is damaged or past the limits"] = None
            return False
        return True

    def _note_references(self, css: str) -> None:
        if re.search(r"url\(|@import", styles.REFERENCE.sub("", css), re.IGNORECASE):
            self.left_out["fonts and styles from other files"] = None


def _fallback(choices: list[Element]) -> list[Element]:
    """The child of a `switch` to draw. draw.io writes a label as HTML, and then as plain SVG."""
    html = [it for it in choices if _svg_name(it) == "foreignObject"]
    usable = [it for it in choices if it not in html[:1] and "requiredExtensions" not in it.attrib]
    if html and usable and (usable[0].text or "").endswith("..."):
        # It cuts the plain one short.
        usable[0].text = " ".join(" ".join(html[0].itertext()).split())
    return usable[:1]


def _refuse_multiplying(root: Node) -> None:
    """Ten copies of ten copies of ten copies make a small file, and stop a browser."""
    # Of elements with one id, a browser takes the first.
    by_id = {node.attributes.get("id"): node for node in reversed(list(root.walk()))}
    known: dict[int, int] = {}

    def drawn(node: Node, depth: int) -> int:
        if depth > 2 * MAX_NESTING:
            raise InputError("its clones refer to each other in a circle, or too deeply")
        if id(node) not in known:
            targets = styles.REFERENCE.findall(" ".join(node.attributes.values()))
            if node.attributes.get("href", "").startswith("#"):
                targets.append(unquote(node.attributes["href"][1:]))
            parts = [it for it in node.children if isinstance(it, Node)]
            parts += [by_id[target] for target in targets if target in by_id]
            known[id(node)] = 1 + sum(drawn(part, depth + 1) for part in parts)
        return known[id(node)]

    if drawn(root, 0) > MAX_DRAWN:
        raise InputError(f"its clones multiply to more than the limit of {MAX_DRAWN:,} elements")


def _fit_to_page(root: Node) -> tuple[float, float]:
    """Leave the size to the page, and give the width and height in the drawing's own units."""
    attributes = root.attributes
    sizes = [_LENGTH.fullmatch(attributes.pop(key, "")) for key in ("width", "height")]
    attributes.pop("preserveAspectRatio", None)
    if "viewBox" not in attributes:
        pixels = (f"{float(size[1]) * _PIXELS[size[2]]:g}" for size in sizes if size)
        attributes["viewBox"] = " ".join(("0 0", *pixels))
    try:
        _, _, width, height = map(float, attributes["viewBox"].replace(",", " ").split())
    except ValueError:
        width = height = 0
    if not (0 < width < _LARGEST_SIZE and 0 < height < _LARGEST_SIZE):
        raise InputError('it has no size; give <svg> a viewBox, like viewBox="0 0 640 400"')
    return width, height
