"""Many rows at once, where each has a label and spaces part its words, as programs write them.

Each distinct word is looked at once, and the grammar is checked on arrays.
"""

import re
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from largeopt.linalg.arrays import INFINITE, Indices, Matrix, Vector
from largeopt.linalg.kernels.jit import in_place
from largeopt.lp.cplex.grammar import NAME, NUMBER

SHORTEST = 5000  # characters. Fewer are read word by word before Numba could have loaded.

_SIGNED, _NUMBER, _NAME, _LABEL, _SIGN, _RELATION, _SIDE = range(1, 8)
_MAY_FOLLOW = np.zeros((8, 8), bool)
_MAY_FOLLOW[_LABEL, [_SIGNED, _NUMBER, _NAME, _SIGN, _RELATION]] = True
_MAY_FOLLOW[_SIGN, [_NUMBER, _NAME]] = True
_MAY_FOLLOW[[_SIGNED, _NUMBER], _NAME] = True
_MAY_FOLLOW[_NAME, [_SIGNED, _SIGN, _RELATION]] = True
_MAY_FOLLOW[_RELATION, _SIDE] = _MAY_FOLLOW[_SIDE, _LABEL] = True
_BY_FIRST_LETTER = np.full(256, _NAME)
for _letters, _kind in (b"+-", _SIGNED), (b".0123456789", _NUMBER), (b"<>=", _RELATION):
    _BY_FIRST_LETTER[list(_letters)] = _kind
_NUMBERS, _NAMES, _LABELS, _RELATIONS = (
    re.compile(rf"(?:{word} )*+") for word in (rf"[+-]?+{NUMBER}", NAME, r"[^\s:<>=]++:", "[<>]?+=")
)
_SPACE, _PRIME = ord(" "), np.uint64(0x100000001B3)


class Rows(NamedTuple):
    labels: list[str]
    sides: Matrix  # each one's floor and ceiling
    ends: Indices  # of each among the terms
    names: list[str]  # in the order in which they first come
    places: Indices  # of each term's name among those
    values: Vector


def regular_rows(text: str) -> Rows | None:
    """None if there is anything else, such as a constant, words that run together, or a fault."""
    if len(text) < SHORTEST or text.isspace():
        return None
    sequence, letters, ends = _words(text)
    first, is_single = letters[ends[:-1]], np.diff(ends) == 2
    kinds = _BY_FIRST_LETTER[first]
    kinds[(kinds == _SIGNED) & is_single] = _SIGN
    kinds[letters[ends[1:] - 2] == ord(":")] = _LABEL
    distinct, is_number, is_name = (
        letters.tobytes().decode().split(" "),
        kinds <= _NUMBER,
        kinds == _NAME,
    )
    groups = is_number, is_name, kinds == _LABEL, kinds == _RELATION
    digits, names, _, _ = words = [list(compress(distinct, group.tolist())) for group in groups]
    for pattern, group in zip((_NUMBERS, _NAMES, _LABELS, _RELATIONS), words, strict=True):
        if not pattern.fullmatch(" ".join([*group, ""])):
            return None
    # A sign stands for ±1, and a relation for the direction in which its row is open.
    numbers = np.where((first == ord("-")) | (first == ord("<")), -1.0, first != ord("="))
    numbers[is_number], numbers[kinds == _LABEL] = list(map(float, digits)), 1.0

    kind, number = kinds[sequence], numbers[sequence]
    kind[1:][(kind[:-1] == _RELATION) & (kind[1:] <= _NUMBER)] = _SIDE
    if (kind[0], kind[-1]) != (_LABEL, _SIDE) or not _MAY_FOLLOW[kind[:-1], kind[1:]].all():
        return None
    if np.abs(numbers).max() >= INFINITE:
        return None
    at, ends = np.flatnonzero(kind == _NAME), np.flatnonzero(kind == _SIDE)
    side, direction = number[ends], number[ends - 1]
    return Rows(
        [distinct[k][:-1] for k in sequence[kind == _LABEL].tolist()],
        np.where([direction < 0, direction > 0], [[-np.inf], [np.inf]], side).T,
        at.searchsorted(ends),
        names,
        (is_name.cumsum() - 1)[sequence[at]],
        number[at - 1] * np.where(kind[at - 1] == _NUMBER, number[at - 2], 1.0),
    )


def _words(text: str) -> tuple[Indices, NDArray[np.uint8], Indices]:
    """Each word's number, and the distinct words with a space after each, and where those end."""
    letters = np.frombuffer(f"{text} ".encode(), np.uint8)
    most = letters.size // 2 + 1
    table = np.full(1 << most.bit_length(), -1, np.int32)
    sequence, ends, pool = (
        np.empty(most, np.intp),
        np.zeros(most + 1, np.intp),
        np.empty_like(letters),
    )
    count, distinct = _number_words(letters, table, sequence, pool, ends)
    return sequence[:count], pool[: ends[distinct]], ends[: distinct + 1]


@in_place
def _number_words(
    letters: NDArray[np.uint8],
    table: Indices,
    sequence: Indices,
    pool: NDArray[np.uint8],
    ends: Indices,
) -> tuple[int, int]:
    """By a hash table with linear probing. A word is put at the pool's end, and stays if new."""
    count = distinct = size = 0
    key, mask = _PRIME, table.size - 1
    for letter in letters:
        start = ends[distinct]
        if letter > _SPACE:
            pool[start + size], size, key = letter, size + 1, (key ^ np.uint64(letter)) * _PRIME
        elif size:
            pool[start + size], slot = _SPACE, np.int64(key ^ key >> np.uint64(32)) & mask
            while table[slot] >= 0:
                other, k = ends[table[slot]], 0
                while k <= size and pool[other + k] == pool[start + k]:
                    k += 1
                if k > size:
                    break
                slot = (slot + 1) & mask
            if table[slot] < 0:
                table[slot], ends[distinct + 1], distinct = distinct, start + size + 1, distinct + 1
            sequence[count], count, size, key = table[slot], count + 1, 0, _PRIME
    return count, distinct
