"""The part of CSS that a drawing may use: paint, type and visibility, and nothing that loads."""

import re
from collections.abc import Iterator

PROPERTIES = frozenset(
    """
    alignment-baseline baseline-shift clip-path clip-rule color color-interpolation-filters
    direction display dominant-baseline fill fill-opacity fill-rule filter flood-color flood-opacity
    font font-family font-size font-stretch font-style font-variant font-weight image-rendering
    letter-spacing marker marker-end marker-mid marker-start mask opacity overflow paint-order
    shape-rendering stop-color stop-opacity stroke stroke-dasharray stroke-dashoffset stroke-linecap
    stroke-linejoin stroke-miterlimit stroke-opacity stroke-width text-anchor text-decoration
    text-rendering transform transform-box transform-origin vector-effect visibility white-space
    word-spacing writing-mode
    """.split()  # noqa: SIM905
)
REFERENCE = re.compile(r"""url\(\s*+["']?#([\w.:-]++)["']?\s*+\)""")
"""The only kind of URL that is kept: one to an element of the same drawing."""

_FUNCTIONS = frozenset(
    """
    calc drop-shadow hsl hsla light-dark matrix rgb rgba rotate scale skewx skewy translate
    translatex translatey var
    """.split()  # noqa: SIM905
)
_CALL = re.compile(r"(?<![\w-])([\w-]*+)\s*+\(")
# With no backslash, nothing can be spelt so that it passes here and reads otherwise in a browser.
_PLAIN_VALUE = re.compile(r"""[\w\s#%.,+\-/()"'!]*+""")
_PLAIN_SELECTOR = re.compile(r"[\w\s.#,>+~*-]++")
_COMMENT = re.compile(r"/\*.*?(?:\*/|\Z)", re.DOTALL)


def is_harmless(value: str) -> bool:
    """Whether a property's or an attribute's value can load nothing."""
    rest = REFERENCE.sub("", value)
    calls = (name.lower() for name in _CALL.findall(rest))
    return bool(_PLAIN_VALUE.fullmatch(rest)) and _FUNCTIONS.issuperset(calls)


def declarations(style: str) -> str:
    """A `style` attribute, or the body of a rule, with only what is allowed."""
    pairs = (item.partition(":") for item in _COMMENT.sub("", style).split(";"))
    tidied = ((name.strip().lower(), value.strip()) for name, _, value in pairs)
    return ";".join(f"{name}:{it}" for name, it in tidied if name in PROPERTIES and is_harmless(it))


def rules(sheet: str) -> Iterator[str]:
    """The allowed rules of a `<style>` element. At-rules, such as imports and fonts, are not."""
    depth, selector, before = 0, "", ""
    for piece in re.split(r"([{}])", _COMMENT.sub("", sheet)):
        if piece == "{":
            # What ends in a semicolon before a selector is an at-rule with no block.
            selector = "" if depth else before.rpartition(";")[2].strip()
            depth += 1
        elif piece == "}":
            if depth == 1 and _PLAIN_SELECTOR.fullmatch(selector):
                yield f"{selector}{{{declarations(before)}}}"
            depth, selector = max(depth - 1, 0), ""
        before = piece
