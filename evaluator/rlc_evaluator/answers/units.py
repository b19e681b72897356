"""Units of measure. Any other word after a number, such as "apples", is no unit and is never compared."""

import re
from fractions import Fraction
from typing import NamedTuple

_SIZES = {
    "length": "1/1000 mm millimeter millimetre; 1/100 cm centimeter centimetre; 1/10 dm decimeter decimetre; "
    "1 m meter metre; 1000 km kilometer kilometre; 0.0254 in inch; 0.3048 ft foot feet; 0.9144 yd yard; "
    "1609.344 mi mile",
    "mass": "1/1000 mg milligram; 1 g gram; 1000 kg kilogram kilo; 1000000 tonne; 907184.74 ton; "
    "28.349523125 oz ounce; 453.59237 lb pound",
    "volume": "1/1000 ml milliliter millilitre; 1/100 cl; 1/10 dl; 1 l liter litre; 3.785411784 gal gallon; "
    "0.946352946 qt quart; 0.473176473 pt pint; 0.2365882365 cup",
    "time": "1/1000 ms millisecond; 1 s sec second; 60 min minute; 3600 h hr hour; 86400 day; 604800 wk week",
    "calendar": "1 month; 12 yr year; 120 decade",
    "dollars": "1 $ dollar usd; 1/100 ¢ cent",
    "euros": "1 € euro eur",
    "sterling": "1 £ gbp; 1/100 pence",
    "rupees": "1 ₹ rs rupee inr",
    "yen": "1 ¥ yen yuan",
    "percent": "1 % percent percentage pct",
    "angle": "1 ° deg degree",
    "radians": "1 rad radian",
    "celsius": "1 °c celsius",
    "fahrenheit": "1 °f fahrenheit",
    "energy": "1 j joule; 1000 kj kilojoule",
    "power": "1 w watt; 1000 kw kilowatt",
    "force": "1 n newton",
    "voltage": "1 v volt",
}
_KNOWN = {
    name: (measure, Fraction(size))
    for measure, sizes in _SIZES.items()
    for size, *names in map(str.split, sizes.split(";"))
    for name in names
}
_SHORTHANDS = {"mph": "mi/h", "kph": "km/h", "kmh": "km/h", "per cent": "%", "degrees c": "°c", "degrees f": "°f"}
_POWERS = {"square": 2, "sq": 2, "squared": 2, "cubic": 3, "cubed": 3}
_UNIT = re.compile(
    r"(?:(?P<kind>square|sq|cubic)\.? ?)?(?P<name>° ?[cf]\b|[^\W\d]+|\S)"
    r"(?:\^?\{?(?P<power>[23])\b\}?| (?P<after>squared|cubed))?(?:(?: ?/ ?| per )(?P<per>[^\W\d]+)(?:\^\{?\d\}?)?)?"
)
_ALIKE = {"angle", "celsius"}, {"angle", "fahrenheit"}, {"mass", "sterling"}


class Unit(NamedTuple):
    """`size` is in its measure's base unit. `per` is what a rate is of, such as 3,600 seconds."""

    measure: str
    size: Fraction
    power: int = 1
    per: tuple[str, Fraction] | None = None


def unit_at(text: str) -> tuple[Unit | None, int]:
    """The one with which `text` begins, and the characters that it takes."""
    lowered, gained = text.lower(), 0
    for short, long in _SHORTHANDS.items():
        if shorthand := re.match(rf"{short}(?:elsius|ahrenheit)?\b", lowered):
            lowered, gained = long + lowered[shorthand.end() :], shorthand.end() - len(long)
    found = _UNIT.match(lowered)
    if not found or not (known := _known(found["name"].replace(" ", ""))):
        return None, 0
    if found["name"] in ("in", "second") and re.match(r" +\w", lowered[found.end() :]):  # as in "5 in all"
        return None, 0
    power = int(found["power"] or _POWERS.get(found["kind"] or found["after"], 1))
    return Unit(*known, power, _known(found["per"] or "")), found.end() + gained


def factor(ours: Unit, theirs: Unit) -> Fraction | None:
    """One of ours, in theirs. None if they measure different things."""
    if {ours.measure, theirs.measure} in _ALIKE:  # "degrees" and "pounds" are each two units
        return Fraction(1)
    if (ours.measure, ours.power) != (theirs.measure, theirs.power):
        return None
    rate = theirs.per[1] / ours.per[1] if ours.per and theirs.per else 1
    return (ours.size / theirs.size) ** ours.power * rate


def _known(name: str) -> tuple[str, Fraction] | None:
    singulars = (name, name.removesuffix("s"), name.removesuffix("es")) if len(name) > 2 else (name,)
    return next((_KNOWN[each] for each in singulars if each in _KNOWN), None)
