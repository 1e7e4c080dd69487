"""Integer arrays on cells or nodes, as groups."""

import re

import numpy as np

from ..content import Content, Group
from .common import by_value

_BOOKKEEPING = re.compile(r"gmsh:(geometrical|dim_tags)|.*gmsh:bounding_entities.*|vtk[A-Z].*|(Global|Pedigree)\w*Ids?")
_USUAL = re.compile(r"physical|tag|marker|material|region|domain|boundar|entityids|objectid|name_to_read|:ref", re.I)
_MOST_VALUES = 1000  # An integer array with more distinct values is more likely a numbering than tags.

Tags = dict[str, list[tuple[np.ndarray, np.ndarray]]]
"""For each array's name, its parts: some elements or nodes, and their values."""


def is_usual(array: str) -> bool:
    """Whether its name says that it holds tags."""
    return bool(_USUAL.search(array))


def are_whole(values: np.ndarray) -> bool:
    return values.dtype.kind in "iub" or bool(np.all(np.isfinite(values) & (values == np.round(values))))


def as_integers(values: np.ndarray) -> np.ndarray:
    """If they are whole. Legacy FEniCS gives untagged entities the largest number of their type, which becomes -1."""
    if not are_whole(values):
        return values
    unset = np.isin(values.astype(float), (2.0**31 - 1, 2.0**32 - 1)) | (np.abs(values.astype(float)) >= 2.0**63)
    return np.where(unset, -1, np.where(unset, 0, values).astype(np.int64))


def add_groups(content: Content, on_cells: Tags, on_nodes: Tags, names: dict[str, tuple[int, int]]) -> None:
    """`names` has an id and a dimension for each name. Arrays with a usual name have the first claim on their ids."""
    dimensions = np.repeat([each.shape.dimension for each in content.blocks], [len(b.nodes) for b in content.blocks])
    names = dict(names)
    for array in sorted(on_cells, key=lambda name: (name != "gmsh:physical", not is_usual(name))):
        sets = _sets(content, array, on_cells[array])
        for name, (value, dimension) in list(names.items()):
            if value in sets and np.any(chosen := dimensions[sets[value]] == dimension):
                content.groups.append(Group(name, value, sets[value][chosen]))
                sets[value] = sets[value][~chosen]
                del names[name]
        content.groups += [
            Group(name, value, part) for value, part in sets.items() if len(part) for name in _names(array, value, sets)
        ]
    content.groups += [Group(name) for name in names]
    for array, parts in on_nodes.items():
        sets = _sets(content, array, parts)
        if not any((values == -1).any() for _, values in parts):
            sets.pop(0, None)
        content.groups += [
            Group(name, value, nodes=part) for value, part in sets.items() for name in _names(array, value, sets)
        ]


def _names(array: str, value: int, sets: dict[int, np.ndarray]) -> list[str]:
    """meshio turns sets into one array of 0, 1, ..., whose name is theirs joined by hyphens."""
    joined = array.split("-")
    are_sets = sorted(sets) == list(range(len(joined))) and len(joined) > 1
    return [joined[value] if are_sets else f"{array}={value}"]


def _sets(content: Content, array: str, parts: list[tuple[np.ndarray, np.ndarray]]) -> dict[int, np.ndarray]:
    if _BOOKKEEPING.fullmatch(array) or not parts or any(values.size != len(part) for part, values in parts):
        return {}
    members = np.concatenate([part for part, _ in parts])
    if not all(values.dtype.kind in "iub" or (is_usual(array) and are_whole(values)) for _, values in parts):
        return {}
    values = np.concatenate([as_integers(each.ravel()) for _, each in parts])
    if len(np.unique(values)) > _MOST_VALUES and not is_usual(array):
        content.notes.append(f"has over {_MOST_VALUES} values in the array {array!r}, which is not read as tags")
        return {}
    return {value: part for value, part in by_value(values, members).items() if value != -1}
