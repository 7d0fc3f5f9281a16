"""The units of angles, and what a table's heading says about its column."""

import math
import re

DEGREES_IN = {
    "deg": 1.0,
    "rad": math.degrees(1),
    "mdeg": 1e-3,
    "mrad": math.degrees(1e-3),
    "µrad": math.degrees(1e-6),
    "arcmin": 1 / 60,
    "arcsec": 1 / 3600,
    "gon": 0.9,
    "turns": 360.0,
}
"""The size of each unit of angles."""

_SPELLINGS = {
    "mdeg": r"m(illi)?deg\w*",
    "mrad": r"m(illi)?rad(ian)?s?",
    "µrad": r"(u|µ|μ|micro)rad(ian)?s?",
    "arcmin": r"arc ?min\w*",
    "arcsec": r"arc ?sec\w*",
    "gon": r"gons?|gradians?",
    "turns": r"turns?|revs?|revolutions?|cycles",
    "grad": r"grads?",  # a degree in German, and a gon in English
    "steps": r"(micro|motor ?)?steps|pulses|ticks",
    "counts": r"(encoder ?)?counts|cts",
}
_LETTER = r"[^\W\d_]"
# A rarer unit must stand as one: "angle (turns)" names a unit, and "three turns" does not.
_AS_A_UNIT = r"(?:^|[(\[/_,:=]|\bin|angles?|theta|position|rotation)\s*(?:{})\s*(?:$|[)\]])"
_NO_ANGLE = re.compile(
    rf"(°|deg\w*)[ _]?[cfk](?!{_LETTER})|℃|celsius|fahrenheit|kelvin|/ ?(s|sec|min)\b|rpm"
    r"|[(\[]\s*([nuµμmc]?m|m?s|sec|k|c|m[av])\s*[)\]]"
)
# A value in a title, such as "at 37 °C", says nothing about the column below it.
_QUANTITY = re.compile(r"\b\d[\d.,]*\s*(°\s?[cfk]\b|deg\w* [cfk]\b|[^\s(\[]+)")
_DEGREES = re.compile(r"deg|°|winkel\W*(in )?grad")
_RADIANS = re.compile(rf"(?<!{_LETTER})rad(ian)?s?(?!{_LETTER})")

_ANGLE = re.compile(r"(?<!tri)(?<!rect)angle|winkel|theta|θ|omega|(?<![a-z])rot(?!or)")
_OTHER_QUANTITY = re.compile(
    r"speed|veloc|accel|temp|time|(?<![a-z])rate|freq|count|index|number|step|incr|delta|error"
    r"|offset|axis.?(pos|shift)|cent(re|er)|(two|2).?(theta|θ)|bragg|mono"
    r"|(?<![a-z])(id|idx|no|nr|num|err|std|vel)(?![a-z])"
)
_STAGE = re.compile(r"(\W|_|pos(ition)?|stage|motor|sample|tilt|phi|alpha|value|in)*")


def unit_in(text: str) -> str | None:
    """Return the unit that a heading or a file's attribute names, if any.

    It is a key of `DEGREES_IN`, or 'grad', 'steps', 'counts', or 'other' for what is no angle.
    """
    text = text.lower().strip().replace("angle(s)", "angles")
    if _NO_ANGLE.search(_QUANTITY.sub("", text)):
        return "other"
    for unit, spelling in _SPELLINGS.items():
        if re.search(_AS_A_UNIT.format(spelling), text) and not (
            unit == "grad" and "winkel" in text
        ):
            return unit
    return "deg" if _DEGREES.search(text) else "rad" if _RADIANS.search(text) else None


def names_another_quantity(heading: str) -> bool:
    """Return whether a heading is that of a speed, a temperature, a counter or the like."""
    name = re.sub(r"[(\[].*", "", heading.lower())
    return unit_in(heading) == "other" or bool(_OTHER_QUANTITY.search(name))


def claim_to_angles(heading: str) -> int:
    """Return 2 for a column that is called angle, 1 for one that holds angles, and otherwise 0."""
    text = heading.lower()
    if names_another_quantity(text):
        return 0
    name = re.sub(rf"[(\[].*|°|(?<![a-z])(m?deg\w*|m?rad(ian)?s?)(?!{_LETTER})", "", text)
    if re.fullmatch(r"\W*angles?[\W_]*", name):
        return 2
    return int(
        bool(_ANGLE.search(text) or (unit_in(text) in DEGREES_IN and _STAGE.fullmatch(name)))
    )
