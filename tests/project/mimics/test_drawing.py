import base64
import json

import pytest

from scanrig.core.errors import InputError
from scanrig.project.mimics.drawing import MAX_ELEMENTS, MAX_NESTING, read_drawing
from scanrig.project.mimics.files import SYMBOLS


def svg(body, size='viewBox="0 0 10 10"'):
    return f'<svg xmlns="http://www.w3.org/2000/svg" {size}>{body}</svg>'


CLONES = '<rect id="c0"/>' + "".join(
    f'<g id="c{level}">' + f'<use href="#c{level - 1}"/>' * 10 + "</g>" for level in range(1, 9)
)


@pytest.mark.parametrize(
    "body",
    [
        "<script>elsewhere()</script>",
        '<rect onclick="elsewhere()" ONLOAD="elsewhere()"/>',
        '<a href="javascript:elsewhere()"><rect/></a>',
        '<image href="elsewhere.png"/>',
        '<image href="data:text/html,elsewhere"/>',
        '<use href="elsewhere.svg#pump"/>',
        '<use href="data:image/svg+xml,elsewhere"/>',
        '<rect fill="url(elsewhere.svg#steel)"/>',
        '<rect style="fill:URL( elsewhere )"/>',
        r'<rect style="fill:\75rl(elsewhere)" mask="u\rl(elsewhere)"/>',
        '<rect style="fill:ur/**/l(elsewhere)"/>',
        "<rect style=\"mask:image-set('elsewhere' 1x);cursor:elsewhere\"/>",
        '<style>@import "elsewhere"; @font-face { src: url(elsewhere) }</style>',
        "<style>@media all { rect { fill: url(elsewhere) } } :host { font: elsewhere }</style>",
        '<foreignObject><img src="elsewhere"/></foreignObject>',
        '<image><set attributeName="href" to="elsewhere"/></image>',
        '<filter><feImage href="elsewhere"/></filter>',
    ],
)
def test_nothing_that_runs_or_loads_is_kept(body):
    drawing = read_drawing(svg(body + '<circle r="3"/>'))
    kept = json.dumps([drawing.root.plain(), drawing.rules])
    assert "elsewhere" not in kept
    assert '["circle", {"r": "3"}, []]' in kept


def test_the_rules_of_a_sheet_outlive_what_is_refused_beside_them():
    sheet = '@import "a"; .a, g > .b { fill: url("#x"); position: fixed } @page { } #c{opacity:.5}'
    drawing = read_drawing(svg(f"<style><![CDATA[{sheet}]]></style>"))
    assert drawing.rules == ['.a, g > .b{fill:url("#x")}', "#c{opacity:.5}"]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ('<!DOCTYPE svg [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]>' + svg("&b;"), "entities"),
        (svg("<g/>" * MAX_ELEMENTS), "20,000 elements"),
        (svg("<g>" * MAX_NESTING + "</g>" * MAX_NESTING), "nested deeper"),
        (svg(CLONES), "clones multiply"),
        (svg('<g id="a"><use href="#a"/></g>'), "in a circle"),
        (svg("<g>"), "not valid SVG: mismatched tag: line 1"),
        ("", "not valid SVG"),
        ("<mxfile/>", "export it as SVG"),
        (svg("", 'width="100%"'), "no size"),
        (svg("", 'viewBox="0 0 nan 1"'), "no size"),
    ],
    ids=lambda it: it[:20],
)
def test_a_file_that_is_no_drawing_or_past_a_limit_is_refused_with_the_reason(text, reason):
    with pytest.raises(InputError, match=reason):
        read_drawing(text)


def test_an_embedded_svg_image_is_held_to_the_same_limits():
    def image(body):
        data = base64.b64encode(svg(body).encode()).decode()
        return read_drawing(svg(f'<image href="data:image/svg+xml;base64,{data}"/>'))

    assert "href" in image("<rect/>").root.children[0].attributes
    assert image(CLONES).root.children[0].attributes == {}
    assert "past the limits" in image(CLONES).left_out[0]


def test_a_drawing_with_no_view_box_takes_its_size_from_its_units():
    drawing = read_drawing(svg("", 'width="1in" height="36pt"'))
    assert drawing.root.attributes == {"viewBox": "0 0 96 48"}


def test_the_sheet_of_symbols_loses_nothing():
    drawing = read_drawing(SYMBOLS.read_text("utf-8"))
    ids = {node.attributes.get("id") for node in drawing.root.walk()}
    assert {"vessel", "jacket", "control-valve", "pump", "motor", "exchanger", "probe"} < ids
    assert drawing.left_out == []
