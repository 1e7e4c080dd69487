"""The element types of Abaqus and CalculiX, and the labels of their faces."""

import re
from dataclasses import dataclass
from enum import Enum, auto

from ..content import Refusal, unsupported
from ..shapes import HEXAHEDRON, LINE, QUADRILATERAL, TETRAHEDRON, TRIANGLE, Shape, digits
from .abaqus_cards import Card


class Family(Enum):
    """Elements whose faces are labelled alike."""

    SOLID = auto()
    PLANE = auto()
    SHELL = auto()
    SHEET = auto()  # Rigid and surface elements, which only Abaqus has.
    LINK = auto()
    BEAM = auto()


class Face(Enum):
    """What a label means, if it is no single side."""

    WHOLE = auto()
    FREE = auto()
    EDGES = auto()  # Of a solid, which are no facets.


_SOLIDS = {4: TETRAHEDRON, 10: TETRAHEDRON, 8: HEXAHEDRON, 20: HEXAHEDRON, 27: HEXAHEDRON}
_SURFACES = {3: TRIANGLE, 6: TRIANGLE, 4: QUADRILATERAL, 8: QUADRILATERAL, 9: QUADRILATERAL}
_LINES = {2: LINE, 3: LINE}
_BY_NODES = (  # The name's number counts the nodes.
    (r"(?:(?:[DAQEF]?C|DCC|COH|EMC|Q|F|GK)3D|SC|CSS)(\d+)(?!\d*L)", Family.SOLID, _SOLIDS),
    (r"(?:(?:[DA]?C|DCC|COH|EMC|FC)(?:PS|PEG?|G?AX|2D)|WARP2D)(\d)", Family.PLANE, _SURFACES),
    (r"(?:STRI|D?S|M3D)(\d)", Family.SHELL, _SURFACES),
    (r"(?:SFM3D|R3D)(\d)", Family.SHEET, _SURFACES),
    (r"(?:[DA]C|DCC)1D(\d)", Family.LINK, _LINES),
    (r"(?:T[23]D|R2D|RB[23]D|RAX)(\d)", Family.BEAM, _LINES),
)
_BY_ORDER = r"(?:(?:B|PIPE)[23]|ELBOW3|D?SAX|(?:SF)?MG?AX)([123])|FRAME[23]D"  # Only order 2 has a third node.
_SOLID_FACES = {TETRAHEDRON: digits("012 031 132 230"), HEXAHEDRON: digits("0123 4765 0451 1562 2673 3740")}
NO_GEOMETRY = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN[23]D|DCOUP|D?GAP|JOINT|ITS|P[CD]3D|D$")


@dataclass(frozen=True)
class ElementType:
    name: str
    family: Family
    shape: Shape
    size: int

    def face(self, label: str) -> tuple[int, ...] | Face | None:
        """The corners of the side with this label, or what else it means. None if the type has no such label.

        Abaqus calls a shell's edges E1 to E4, and a beam's ends END1 and END2. CalculiX calls them S3 to S6, and
        S6 and S4, after the brick that it makes of the element. So no label has two meanings on one type.
        """
        sides = self.shape.sides
        faces: dict[str, tuple[int, ...] | Face] = dict.fromkeys(("", "SPOS", "SNEG"), Face.WHOLE)
        if self.family is Family.SOLID:
            if re.fullmatch(r"E(\d+|DGE)", label):
                return Face.EDGES
            sides = _SOLID_FACES[self.shape]
            faces = {"": Face.FREE, "SNEG": sides[0], "SPOS": sides[1], **_numbered("S", sides)}
        elif self.shape is LINE:
            faces |= _numbered("END", sides)
            if self.family is Family.LINK:
                faces |= _numbered("S", sides)
            else:
                faces |= {"S6": sides[0], "S4": sides[1], **dict.fromkeys(("S1", "S2", "S3", "S5"), Face.WHOLE)}
        else:
            faces |= {"EDGE": Face.FREE, **_numbered("E", sides)}
            if self.family is Family.PLANE:
                faces |= {"": Face.FREE, **dict.fromkeys(("SN", "SP", "S5", "S6"), Face.WHOLE), **_numbered("S", sides)}
            elif self.family is Family.SHELL:
                faces |= {"S1": Face.WHOLE, "S2": Face.WHOLE, **_numbered("S", sides, first=3)}
        return faces.get(label)


def _numbered(prefix: str, sides: tuple[tuple[int, ...], ...], first: int = 1) -> dict[str, tuple[int, ...]]:
    return {f"{prefix}{number}": side for number, side in enumerate(sides, first)}


def element_type(name: str, has_cavity: bool) -> ElementType:
    """F3D4 is a tetrahedron to CalculiX. To Abaqus it is a quadrilateral that lines a cavity of fluid."""
    if has_cavity and name in ("F3D3", "F3D4"):
        return ElementType(name, Family.SHEET, _SURFACES[int(name[-1])], int(name[-1]))
    if match := re.match(_BY_ORDER, name):
        return ElementType(name, Family.BEAM, LINE, 3 if match[1] == "2" else 2)
    for pattern, family, shapes in _BY_NODES:
        if match := re.match(pattern, name):
            size = int(match[1])
            if size in shapes:
                return ElementType(name, family, shapes[size], size)
            if family is Family.SOLID and size in (5, 6, 13, 15):
                raise unsupported(f"{name}, a {'prism' if size in (6, 15) else 'pyramid'}")
    raise Refusal(
        f"has elements of type {name}, whose shape is not known to this reader: if they are plain cells, give them "
        "a type with the same nodes, such as C3D8 or CPS4, and otherwise remove them"
    )


def records(card: Card, kind: ElementType, notes: list[str]) -> list[list[bytes]]:
    """Each element's number and nodes. An element starts on a new line, and may take several."""
    width = 1 + kind.size
    found: list[list[bytes]] = []
    runs_on = False
    for line in card.lines:
        words = line.replace(b",", b" ").split()
        lacking = width - len(found[-1]) if found else 0
        if lacking > 0 and len(words) > lacking and not runs_on:
            break
        if lacking > 0 or (lacking < 0 and runs_on and len(words) < width):
            found[-1] += words
        elif words:
            found.append(words)
        runs_on = line.endswith(b",")
    if found and len(found[-1]) < width:
        raise Refusal(
            f"has only {len(found[-1]) - 1} nodes for the {kind.name} element {found[-1][0].decode('latin-1')}, which "
            f"needs {kind.size}: correct its type, or copy the file again if it is cut off"
        )
    room = width + (kind.family is Family.BEAM)  # A further node orients a beam's section.
    if longer := [row for row in found if len(row) > room and any(word != b"0" for word in row[room:])]:
        notes.append(
            f"has more than {kind.size} nodes for {kind.name} elements, such as {longer[0][0].decode('latin-1')}. "
            f"The first {kind.size} are used, as in CalculiX: check the type"
        )
    return [row[:width] for row in found]
