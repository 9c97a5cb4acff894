"""What the names in a header say: the inputs' order, polar form, and units."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator

_UNIT = re.compile(r"(?:[(\[/_ ]\s*)((?:rad/)?([pnuµμmkMG]?)(s|sec|Hz|V))\s*[)\]]?$")
_EXPONENTS = dict(zip("pnuµμmkMG", (-12, -9, -6, -6, -6, -3, 3, 6, 9), strict=True)) | {"": 0}
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d{1,9}|[^\W\d_]")
_LAST_LETTER = re.compile(r"(?<=[a-z])(?=[xyz]$)")  # omegax, ux
_SYNONYMS = {
    r"in[-_ ]?phase": " I ",
    r"(quad(rature)?([-_ ]?phase)?|out[-_ ]?of[-_ ]?phase)(?![a-z])": " Q ",
}
_SHORT = {"real": "re", "imag": "im", "imaginary": "im"}
_USUAL_ORDERS = ["i q", "x y z", "re im", "cos sin"]
_QUADRATURES = {"q": "i", "im": "re"}
_PHASE = re.compile(
    r"phase.*|.*phases?|ph[as]?|(var)?(phi|theta)|[φϕθϑ]|ang(les?)?|arg(ument)?|azimuth(al)?|winkel"
)
_BARE_UNIT = re.compile(r"[(\[]?((rad/)?[pnuµμmkMG]?(s|sec|Hz|V)|%|°|deg(rees?)?|rad|a\.u\.)[)\]]?")
_ANGULAR_UNIT = re.compile(r"(?<![a-z])(deg(rees?)?|rad(ians?)?|°)\s*[)\]]?$|^th$", re.I)


def usual_order(names: list[str]) -> list[int]:
    """The places of the columns, with I before Q, x before y and ch1 before ch2.

    Columns whose names differ in one such word swap their places. All others keep theirs.
    """
    words, order = list(map(_words, names)), list(range(len(names)))
    for position in range(max(map(len, words))):
        groups = defaultdict(list)
        for place, column in enumerate(order):
            if len(own := words[column]) > position:
                groups[(*own[:position], "", *own[position + 1 :])].append(place)
        for places in groups.values():
            columns = [order[place] for place in places]
            ranks = _ranks([words[column][position] for column in columns])
            for place, (_, column) in zip(
                places, sorted(zip(ranks, columns, strict=True)), strict=True
            ):
                order[place] = column
    joined = {"".join(words[column]): place for place, column in enumerate(order)}
    for name, place in joined.items():  # within one word, as in Qdata or uim
        for other in (joined[each] for each in _in_phase_names(name) if each in joined):
            if other > place:
                order[place], order[other] = order[other], order[place]
    return order


def _in_phase_names(name: str) -> Iterator[str]:
    for second, first in _QUADRATURES.items():
        if name.startswith(second):
            yield first + name.removeprefix(second)
        elif name.endswith(second):
            yield name.removesuffix(second) + first


def is_quadrature(name: str) -> bool:
    return bool({*_QUADRATURES, *_QUADRATURES.values()}.intersection(_words(name)))


def are_units(cells: list[str]) -> bool:
    return all(map(_BARE_UNIT.fullmatch, cells))


def _ranks(words: list[str]) -> list[int]:
    """Words that belong to no usual order keep their own places."""
    numbers = sorted(int(word) for word in words if word.isdecimal())
    counting = [str(numbers[0] + step) for step in range(len(numbers))]
    words = [str(int(word)) if word.isdecimal() else word for word in words]
    ranks = list(range(len(words)))
    for order in [*map(str.split, _USUAL_ORDERS), counting]:
        known = {word: rank for rank, word in enumerate(order)}
        if order is counting and not known.keys() <= set(words):  # values, as in pump_50, pump_20
            continue
        places = [place for place, word in enumerate(words) if word in known]
        taken = sorted(ranks[place] for place in places)
        for rank, place in zip(taken, sorted(places, key=lambda p: known[words[p]]), strict=True):
            ranks[place] = rank
    return ranks


def phase_among(names: list[str]) -> str | None:
    """The first name that stands for an angle."""
    angles = (n for n in names if any(map(_PHASE.fullmatch, _words(n))) or _ANGULAR_UNIT.search(n))
    return next(angles, None)


def _words(name: str) -> list[str]:
    name = _UNIT.sub("", name)
    for pattern, letter in _SYNONYMS.items():
        name = re.sub(pattern, letter, name, flags=re.I)
    parts = (part for word in _WORD.findall(name) for part in _LAST_LETTER.split(word.lower()))
    return [_SHORT.get(part, part) for part in parts]


def mixes_units(time: str, inputs: list[str]) -> bool:
    """Whether rates are not per unit of the time, or voltages differ in their prefixes."""
    scales: dict[bool, set[int]] = {True: set(), False: set()}
    for unit in filter(None, map(_UNIT.search, [time, *inputs])):
        scales[unit[3] == "V"].add(_EXPONENTS[unit[2]] * (-1 if unit[3] == "Hz" else 1))
    return any(len(exponents) > 1 for exponents in scales.values())
