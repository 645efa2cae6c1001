"""A block's limits are the range of the tag that it writes, so they are stated only once."""

import math

from scanrig import Block


def range_of(block: Block, port: str) -> tuple[float, float]:
    """The range of the tag on a port. Without one there is no limit."""
    wire = block.wired.get(port)
    return wire.range if wire and wire.range else (-math.inf, math.inf)
