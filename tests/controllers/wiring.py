"""A rack round one block, called `b`, whose ports have tags of the same names."""

from tests.racks import Rack


def one_block(kind, inputs, outputs, params="", tags=None, more="", name="b"):
    """`inputs` and `outputs` are port names. `tags` gives the keys of tags that are not plain."""
    inputs, outputs = inputs.split(), outputs.split()
    declared = dict.fromkeys(inputs, 'input = "io"') | dict.fromkeys(outputs, "") | (tags or {})
    lines = [
        "[tags]",
        *(f"{tag} = {{ {keys} }}" for tag, keys in declared.items()),
        f'[blocks.{name}]\ntype = "{kind}"\nparams = {{ {params} }}',
        *(f'inputs.{port} = "{port}"' for port in inputs),
        *(f'outputs.{port} = "{port}"' for port in outputs),
    ]
    return Rack.of("\n".join(lines) + "\n" + more)


BOOL = 'type = "bool"'
CONTACT = 'input = "io", type = "bool"'
COIL = 'output = "io", safe = false'
PUMP = 'output = "io", safe = 0'


def loop(params):
    """A pid from the tags `pv` and `sp` to the tag `x`."""
    ports = 'inputs = { pv = "pv", sp = "sp" }\noutputs.out = "x"'
    return f'[blocks.loop]\ntype = "pid"\n{ports}\nparams = {{ {params} }}\n'


LOOP_TAGS = {"pv": 'input = "io"', "sp": "initial = 0.0, writable = true", "x": ""}
