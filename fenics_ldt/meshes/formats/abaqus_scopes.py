"""The parts, instances and assembly of an Abaqus input file."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from ..content import Group, Numbering, Refusal
from .abaqus_cards import FLATTEN, Card

_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "IMPORT", "SYMMETRICMODELGENERATION")


@dataclass
class Scope:
    """An instance of a part, or the assembly. Each numbers its nodes and elements itself."""

    name: str
    cards: list[Card] = field(default_factory=list)
    placement: list[list[float]] = field(default_factory=list)
    numberings: dict[str, tuple[Numbering, np.ndarray]] = field(default_factory=dict)
    sets: dict[tuple[str, str], Group] = field(default_factory=dict)

    def with_keyword(self, *keywords: str) -> list[Card]:
        return [card for card in self.cards if card.keyword in keywords]

    def placed(self, points: np.ndarray) -> np.ndarray:
        """An instance is shifted, and then rotated about an axis through two points."""
        for row in self.placement:
            values = np.pad(row, (0, 7))
            if len(row) <= 3:
                points = points + values[:3]
            elif values[6]:
                axis = values[3:6] - values[:3]
                rotation = Rotation.from_rotvec(values[6] * axis / np.linalg.norm(axis), degrees=True)
                points = rotation.apply(points - values[:3]) + values[:3]
        return points


def scopes(deck: list[Card], notes: list[str]) -> list[Scope]:
    """The instances, and last the assembly. A file without instances has its parts in their place."""
    top = Scope("")
    parts: dict[str, Scope] = {}
    instances = []
    scope = top
    for card in deck:
        if card.keyword == "PART":
            scope = Scope(card.required("NAME"))
            parts[scope.name.upper()] = scope
        elif card.keyword == "INSTANCE":
            if (part := card.parameters.get("PART", "").upper()) not in parts:
                raise Refusal(f"has an instance of the part {part!r}, which it does not define: {FLATTEN}")
            placement = [list(map(card.number, row)) for row in card.rows(notes)]
            scope = Scope(card.required("NAME"), list(parts[part].cards), placement)
            instances.append(scope)
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            scope = top
        elif card.keyword in _GENERATORS and not _is_global_system(card, notes):
            raise Refusal(f"uses *{card.keyword}, which is not read: {FLATTEN}")
        elif card.keyword == "NODE" and card.parameters.get("SYSTEM", "R").upper() != "R":
            raise Refusal(f"has nodes in cylindrical or spherical coordinates: {FLATTEN}")
        else:
            scope.cards.append(card)
    return [*(instances or parts.values()), top]


def _is_global_system(card: Card, notes: list[str]) -> bool:
    """Exporters write *SYSTEM empty, or with the origin and points on the x axis and in the xy plane."""
    if card.keyword != "SYSTEM":
        return False
    axis, plane = (np.pad(list(map(card.number, row)), (0, 6)) for row in [*card.rows(notes), [], []][:2])
    return not (axis[[0, 1, 2, 4, 5]].any() or plane[2] or axis[3] < 0 or plane[1] < 0)
