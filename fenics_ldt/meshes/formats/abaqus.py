"""Abaqus input files. meshio drops their surfaces, and mixes up parts, node blocks and element sets."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ..content import Content, Group, Numbering, Refusal, damaged, indices, joined
from ..shapes import HEXAHEDRON, TETRAHEDRON, digits
from .abaqus_cards import NO_GEOMETRY, Card, cards, elements
from .common import by_value

_FACES = {TETRAHEDRON: digits("012 031 132 230"), HEXAHEDRON: digits("0123 4765 0451 1562 2673 3740")}
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "IMPORT")
_FLATTEN = "write the nodes and elements out in full, as Abaqus/CAE does"


@dataclass
class _Scope:
    """An instance of a part, or the assembly. Each numbers its nodes and elements itself."""

    name: str
    cards: list[Card] = field(default_factory=list)
    placement: list[list[str]] = field(default_factory=list)
    numberings: dict[str, tuple[Numbering, np.ndarray]] = field(default_factory=dict)
    sets: dict[tuple[str, str], Group] = field(default_factory=dict)


def read(path: Path) -> Content:
    return _Deck(path).content


def _scopes(deck: list[Card], notes: list[str]) -> list[_Scope]:
    """The instances, and last the assembly."""
    top, parts, instances = _Scope(""), {}, []
    scope = top
    for card in deck:
        if card.keyword == "PART":
            scope = parts[card.parameters["NAME"].upper()] = _Scope(card.parameters["NAME"])
        elif card.keyword == "INSTANCE":
            if (part := card.parameters.get("PART", "").upper()) not in parts:
                raise Refusal(f"has an instance of the part {part!r}, which it does not define: {_FLATTEN}")
            scope = _Scope(card.parameters["NAME"], list(parts[part].cards), card.rows(notes))
            instances.append(scope)
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            scope = top
        elif card.keyword in _GENERATORS and (card.lines or card.keyword != "SYSTEM"):
            raise Refusal(f"uses *{card.keyword}, which is not read: {_FLATTEN}")
        elif card.keyword == "NODE" and card.parameters.get("SYSTEM", "R").upper() != "R":
            raise Refusal(f"has nodes in cylindrical or spherical coordinates: {_FLATTEN}")
        else:
            scope.cards.append(card)
    return [*(instances or parts.values()), top]


def _placed(points: np.ndarray, placement: list[list[str]]) -> np.ndarray:
    """An instance is shifted, and then turned about an axis through two points."""
    for row in placement:
        values = np.array([float(word or 0) for word in row])
        if len(values) == 7:
            axis = (values[3:6] - values[:3]) / np.linalg.norm(values[3:6] - values[:3])
            points = Rotation.from_rotvec(values[6] * axis, degrees=True).apply(points - values[:3]) + values[:3]
        else:
            points = points + np.pad(values, (0, 3 - len(values)))
    return points


class _Deck:
    def __init__(self, path: Path) -> None:
        self.content = content = Content(np.empty((0, 3)))
        scopes = _scopes(cards(path, content.notes), content.notes)
        self.instances = {scope.name.upper(): scope for scope in scopes[:-1]}
        self.solid: list[bool] = []
        for scope in scopes:
            self._add_mesh(scope)
        self.starts = np.cumsum([0] + [len(block.nodes) for block in content.blocks])
        for keywords, add in ((("NSET", "ELSET"), self._add_set), (("SURFACE",), self._add_surface)):
            for scope in scopes:
                for card in (card for card in scope.cards if card.keyword in keywords):
                    add(scope, card)
        if len(self.instances) > 1:
            content.notes.append("has several instances, which share no nodes: merge them if they should be joined")

    def _group(self, scope: _Scope, kind: str, name: str) -> Group:
        if (kind, name.upper()) not in scope.sets:
            qualified = scope.name and len(self.instances) > 1
            scope.sets[kind, name.upper()] = group = Group(f"{scope.name}.{name}" if qualified else name)
            self.content.groups.append(group)
        return scope.sets[kind, name.upper()]

    def _extend(self, scope: _Scope, kind: str, name: str | None, members: np.ndarray) -> None:
        if name is not None:
            group = self._group(scope, kind, name)
            if kind == "NSET":
                group.nodes = joined([group.nodes, members])
            else:
                group.elements = joined([group.elements, members[members >= 0]])

    def _add_mesh(self, scope: _Scope) -> None:
        content, numbers, first = self.content, [], len(self.content.points)
        for card in (card for card in scope.cards if card.keyword == "NODE" and card.lines):
            rows = [[*line.upper().replace(b"D", b"E").split(b","), b"", b"", b""][:4] for line in card.lines]
            table = np.array([[float(word.strip() or 0) for word in row] for row in rows])
            self._extend(scope, "NSET", card.parameters.get("NSET"), len(content.points) + np.arange(len(table)))
            content.points = np.concatenate([content.points, _placed(table[:, 1:], scope.placement)])
            numbers.append(table[:, 0].astype(np.int64))
        nodes = Numbering(joined(numbers))
        scope.numberings["NSET"] = nodes, np.arange(first, len(content.points))
        numbers, added = [], []
        for card in (card for card in scope.cards if card.keyword == "ELEMENT" and card.lines):
            if NO_GEOMETRY.match(kind := card.parameters["TYPE"].upper()):
                content.notes.append(f"has elements of type {kind}, which have no extent and are left out")
                numbers.append(np.array([int(line.split(b",")[0]) for line in card.lines]))
                added.append(np.full(len(card.lines), -1))
            else:
                shape, table = elements(card)
                numbers.append(table[:, 0])
                added.append(content.add(shape, first + nodes(table[:, 1:])))
                self.solid.append(bool(re.match(r"[DAQ]?C", kind)))
            self._extend(scope, "ELSET", card.parameters.get("ELSET"), added[-1])
        scope.numberings["ELSET"] = Numbering(joined(numbers), "element"), joined(added)

    def _members(self, scope: _Scope, kind: str, words: list[str]) -> np.ndarray:
        """Each word is a number or the name of a set, perhaps after that of an instance."""
        numbering, members = scope.numberings[kind]
        parts = [members[numbering(np.array([int(word) for word in words if word.isdigit()], dtype=np.int64))]]
        for word in (word for word in words if word and not word.isdigit()):
            instance, _, rest = word.upper().partition(".")
            if group := scope.sets.get((kind, word.upper())):
                parts.append(group.nodes if kind == "NSET" else group.elements)
            elif instance.strip('"') in self.instances and rest:
                parts.append(self._members(self.instances[instance.strip('"')], kind, [rest.strip('"')]))
            else:
                raise damaged(f"the set {word!r} is used but not defined")
        return joined(parts)

    def _add_set(self, scope: _Scope, card: Card) -> None:
        if str(card.parameters.get("ELSET")).lower() == "gmsh:bounding_entities":
            return  # meshio writes out Gmsh's topology as if it were a set of elements.
        kind, rows = card.keyword, card.rows(self.content.notes)
        source = self.instances[card.parameters["INSTANCE"].upper()] if "INSTANCE" in card.parameters else scope
        if kind == "NSET" and "ELSET" in card.parameters:
            chosen = self._members(source, "ELSET", [card.parameters["ELSET"]])
            members = joined([self._nodes(block, part).ravel() for block, part in self._by_block(chosen).items()])
        elif "GENERATE" in card.parameters:  # A range may have gaps, and is never spelled out.
            (numbering, known), members = source.numberings[kind], indices()
            for first, last, step in ([*map(int, row), 1][:3] for row in rows):
                inside = numbering.sorted[(numbering.sorted >= first) & (numbering.sorted <= last)]
                members = joined([members, known[numbering(inside[(inside - first) % max(step, 1) == 0])]])
        else:
            members = self._members(source, kind, [word for row in rows for word in row])
        self._extend(scope, kind, card.parameters[kind], members)
        if "INTERNAL" in card.parameters and re.fullmatch(r"_.*_(S\d|E\d|SPOS|SNEG)(_\d+)?", card.parameters[kind]):
            helper = self._group(scope, kind, card.parameters[kind])  # Abaqus/CAE's way to define a surface.
            self.content.groups = [group for group in self.content.groups if group is not helper]

    def _by_block(self, chosen: np.ndarray) -> dict[int, np.ndarray]:
        chosen = chosen[chosen >= 0]
        return by_value(np.searchsorted(self.starts, chosen, "right") - 1, chosen)

    def _nodes(self, block: int, chosen: np.ndarray) -> np.ndarray:
        return self.content.blocks[block].nodes[chosen - self.starts[block]]

    def _add_surface(self, scope: _Scope, card: Card) -> None:
        name, kind = card.parameters["NAME"], card.parameters.get("TYPE", "ELEMENT").upper()
        rows = card.rows(self.content.notes)
        if kind not in ("ELEMENT", "NODE") or {"COMBINE", "CROP"} & set(card.parameters):
            self.content.notes.append(f"has the surface {name!r}, which lists no faces or nodes and is left out")
            return
        group = self._group(scope, "SURFACE", name)
        if kind == "NODE":
            group.nodes = self._members(scope, "NSET", [row[0] for row in rows])
            return
        by_face = defaultdict(list)
        for row in rows:
            by_face["".join(row[1:2]).upper()].append(row[0])
        for face, words in by_face.items():
            for block, chosen in self._by_block(self._members(scope, "ELSET", words)).items():
                shape = self.content.blocks[block].shape
                sides = _FACES.get(shape, shape.sides)
                if not face and self.solid[block]:
                    group.skin = joined([group.skin, chosen])
                elif face in ("", "SPOS", "SNEG"):
                    group.elements = joined([group.elements, chosen])
                elif (match := re.fullmatch(r"(?:S|E|END)([1-6])", face)) and int(match[1]) <= len(sides):
                    corners = self._nodes(block, chosen)[:, sides[int(match[1]) - 1]]
                    group.elements = joined([group.elements, self.content.add_sides(corners)])
                else:
                    raise Refusal(
                        f"has the face {face} in the surface {name!r}, which a {shape.name} lacks: correct it"
                    )
