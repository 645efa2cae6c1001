"""What vendors call the columns, types and tables of a register list."""

import re
import shlex
import unicodedata

from scanrig.drivers.modbus.addresses import COIL, DISCRETE, HOLDING, INPUT
from scanrig.drivers.modbus.keys import ModbusTag
from scanrig.drivers.opcua.keys import OpcUaTag


class ListedTag(ModbusTag, OpcUaTag):
    """A row of a register list, which may have the columns of either protocol."""


PAIRS = {
    "range": ("min", "max"),
    "raw_range": ("raw_min", "raw_max"),
    "normal": ("normal_min", "normal_max"),
}
"""The keys that take two columns."""
# Vendors' lists have columns called point, block and byte too, which mean other things.
_NO_COLUMNS = ("reference", "input", "output", "point")
PLAIN_KEYS = [key for key in ListedTag.model_fields if key not in (*PAIRS, *_NO_COLUMNS)]
"""The keys that are a column of the same name."""


def word(text: str) -> str:
    """Text without its case, accents, blanks and punctuation."""
    return re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKD", text).lower())


def _synonyms(meanings: dict[str, str]) -> dict[str, str]:
    return {
        word(synonym): meaning
        for meaning, synonyms in meanings.items()
        for synonym in (meaning, *synonyms.split())
    }


COLUMNS = _synonyms(
    dict.fromkeys([*PLAIN_KEYS, *(end for ends in PAIRS.values() for end in ends)], "")
    | {
        "name": "tag tagname symbol variable variablename signal signalname parameter "
        "parametername point pointname registername label",
        "register": "reference address addr reg adresse registeraddress registernumber registerno "
        "modbusaddress modbusregister startaddress startregister plcaddress",
        "bit": "bitnumber bitno",
        "table": "registertype objecttype area function functioncode fc",
        "type": "datatype format dataformat datentyp typ",
        "order": "byteorder wordorder",
        "device": "",
        "direction": "access rw readwrite io zugriff",
        "scale": "scaling factor scalefactor scalingfactor faktor",
        "multiplier": "resolution",
        "range": "",
        "divisor": "divider",
        "unit": "units engineeringunit engineeringunits uom einheit",
        "min": "minimum minvalue",
        "max": "maximum maxvalue",
        "description": "comment comments remark remarks note notes meaning beschreibung",
        "safe": "safevalue",
        "node": "nodeid",
    }
)
# To vendors, "length" is the registers or the bytes that one value takes.
# Their "states", "integer" and "momentary" are remarks in words of their own.
RENAMED = {
    "block": "read_as_block",
    "byte": "half_of_register",
    "length": "vector_length",
    "states": "state_names",
    "integer": "integer_only",
    "momentary": "true_for_one_scan",
}
"""The keys whose column has another name."""
for _key, _column in RENAMED.items():
    COLUMNS[word(_column)] = COLUMNS.pop(_key)
BETWEEN_STATES = "|"
TYPES = _synonyms(
    {
        "bool": "boolean bit coil digital binary",
        "int8": "s8 i8",
        "uint8": "u8",
        "bcd16": "",
        "bcd32": "",
        "int16": "int short s16 i16 sint16 signed16 16bitsigned signed16bit 16bitint 16bitinteger",
        "uint16": "uint word ushort u16 unsigned16 16bitunsigned unsigned16bit int16u "
        "unsignedshort enum enum16 bitfield16 bitmap16",
        "int32": "dint long s32 i32 sint32 signed32 32bitsigned signed32bit 32bitint 32bitinteger",
        "uint32": "udint dword ulong u32 unsigned32 32bitunsigned unsigned32bit int32u "
        "unsignedlong bitfield32",
        "int64": "lint s64 i64 signed64",
        "uint64": "ulint lword qword u64 unsigned64 int64u",
        "float32": "float real single f32 fp32 real32 ieee754 ieeefloat 32bitfloat floatingpoint",
        "float64": "double lreal f64 fp64 real64 64bitfloat",
    }
)
TEXT_TYPE = re.compile(r"(string|str|ascii|char|text|utf8|date|time|datetime)\d*")
TABLES = _synonyms(
    {
        COIL: "coils coilstatus 0x 0xxxx fc1 fc01 01 fc5 fc05",
        DISCRETE: "discreteinput discreteinputs inputstatus di 1x 1xxxx fc2 fc02 02",
        INPUT: "inputregister inputregisters ir 3x 3xxxx fc4 fc04 04",
        HOLDING: "holdingregister holdingregisters hr 4x 4xxxx fc3 fc03 03 fc6 fc06 fc16",
    }
)
FUNCTIONS = {1: COIL, 2: DISCRETE, 3: HOLDING, 4: INPUT, 5: COIL, 6: HOLDING, 15: COIL, 16: HOLDING}
EITHER = "either"
DIRECTIONS = _synonyms(
    {
        "input": "in r ro read readonly ai di",
        "output": "out w wo write writeonly ao do",
        EITHER: "rw wr readwrite readandwrite",
        "internal": "",
    }
)
BOOLS = _synonyms({"true": "1 yes on x wahr ja vrai", "false": "0 no off falsch nein faux"})

# "le" is left out, since vendors mean CDAB by it as well as DCBA.
_ORDERS = {"be": "ABCD", "sw": "CDAB"} | {it: it.upper() for it in ("abcd", "cdab", "badc", "dcba")}
_STRUCT_CODES = {"h": "int16", "H": "uint16", "i": "int32", "I": "uint32", "f": "float32"}
_STRUCT_CODES |= {"q": "int64", "Q": "uint64", "d": "float64"}


def type_named(cell: str) -> tuple[str, str | None]:
    """The type in a cell, with its byte order if it names one. Raises ValueError."""
    if (spelt := word(cell)) in TYPES:
        return TYPES[spelt], None
    if cell[:1] == ">" and cell[1:] in _STRUCT_CODES:
        return _STRUCT_CODES[cell[1:]], "ABCD"
    for suffix, order in _ORDERS.items():
        kind = TYPES.get(spelt.removesuffix(suffix), "")
        if kind.endswith(("32", "64")) or (kind and order == "ABCD"):
            return kind, order
    # A type that merely looks alike would misread, so only swapped letters get a hint.
    meant = [it for it in set(TYPES.values()) if sorted(it) == sorted(spelt)]
    hint = f'did you mean "{meant[0]}"? Then' if meant else "to say what it is,"
    pair = shlex.quote(f"{cell:.80}={meant[0] if meant else 'TYPE'}")
    raise ValueError(f'no type "{cell:.80}"; {hint} add --translate {pair}')


def is_type(cell: str) -> bool:
    """Whether a cell names a type."""
    try:
        return bool(type_named(cell))
    except ValueError:
        return False


def table_word(cell: str) -> str:
    """A table's name as `TABLES` would have it."""
    return word(cell).removeprefix("modbus")
