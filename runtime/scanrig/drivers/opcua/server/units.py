"""Engineering units as OPC UA names them."""

from asyncua import ua

_UNECE = "http://www.opcfoundation.org/UA/units/un/cefact"
_NO_CODE = -1
# The common codes of UNECE Recommendation 20. Any other unit is served by its text alone.
_CODES = {
    "°C": "CEL",
    "°F": "FAH",
    "K": "KEL",
    "%": "P1",
    "s": "SEC",
    "min": "MIN",
    "h": "HUR",
    "m": "MTR",
    "mm": "MMT",
    "L": "LTR",
    "m³": "MTQ",
    "L/min": "L2",
    "m³/h": "MQH",
    "g": "GRM",
    "kg": "KGM",
    "kg/s": "KGS",
    "Pa": "PAL",
    "kPa": "KPA",
    "bar": "BAR",
    "mbar": "MBR",
    "W": "WTT",
    "kW": "KWT",
    "V": "VLT",
    "A": "AMP",
    "mA": "4K",
    "Hz": "HTZ",
}


def unit_information(unit: str) -> ua.EUInformation:
    """The value of a node's EngineeringUnits property."""
    code = _CODES.get(unit)
    return ua.EUInformation(
        NamespaceUri=_UNECE,
        UnitId=int.from_bytes(code.encode()) if code else _NO_CODE,
        DisplayName=ua.LocalizedText(unit),
        Description=ua.LocalizedText(unit),
    )
