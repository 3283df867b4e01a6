"""Lengths and times, in the units and spellings that files give them."""

import re

from torchfej.io.image import positive

INCH = 25.4e6
_POWERS = {"": 0, "k": 3, "d": -1, "c": -2, "m": -3, "u": -6, "n": -9, "p": -12, "f": -15}
_POWERS |= {"kilo": 3, "deci": -1, "centi": -2, "milli": -3, "micro": -6, "nano": -9, "pico": -12}
_NANOMETRES = {
    **{p + m: 10.0 ** (9 + power) for p, power in _POWERS.items() for m in ("m", "meter", "metre")},
    **dict.fromkeys(("å", "a", "angstrom", "ångström"), 0.1),
    **dict.fromkeys(("in", "inch", "inche"), INCH),
    **{"thou": INCH / 1000, "pt": INCH / 72, "li": INCH / 12, "ft": INCH * 12, "yd": INCH * 36},
    "micron": 1e3,
}
_SECONDS = {
    **{p + s: 10.0**power for p, power in _POWERS.items() for s in ("s", "sec", "second")},
    **{"min": 60.0, "minute": 60.0, "h": 3600.0, "hr": 3600.0, "hour": 3600.0},
    **{"d": 86400.0, "day": 86400.0},
}


def nanometres(value: object, unit: object) -> float | None:
    """None if it is not a length."""
    return _converted(value, unit, _NANOMETRES)


def seconds(value: object, unit: object) -> float | None:
    """None if it is not a time."""
    return _converted(value, unit, _SECONDS)


def _converted(value: object, unit: object, factors: dict[str, float]) -> float | None:
    # ImageJ escapes what is not ASCII, and both the micro sign and the Greek letter are in use.
    name = re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), str(unit))
    name = name.strip().casefold().replace("\N{GREEK SMALL LETTER MU}", "u")
    return positive(value, factors.get(name) or factors.get(name.removesuffix("s"), 0))
