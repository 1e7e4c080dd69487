"""The XML of an XDMF file, with its references and XIncludes followed, and its arrays."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias
from urllib.parse import unquote

import numpy as np

from ..content import Refusal, damaged
from .common import array, companion, open_hdf5, package, parsed_xml

Element: TypeAlias = Any
_Trail: TypeAlias = tuple[Element, ...]
_JOIN = re.compile(r"(?i)\s*JOIN\s*\((\s*\$\d+\s*,)*\s*\$\d+\s*\)\s*")


def setting(element: Element, *names: str, default: str = "") -> str:
    """An attribute in lower case. XDMF 2 and 3 have different names for some."""
    return next((element.get(name).strip().lower() for name in names if element.get(name)), default)


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2] if isinstance(element.tag, str) else ""


class Tree:
    """Pointers are followed on demand, so that a long time series costs no more than its first step.

    libxml2's own XInclude would skip DOLFINx's, whose namespace starts with https.
    """

    def __init__(self, path: Path) -> None:
        self.root = parsed_xml(path)
        self._path = path
        self._files = {self.root: path}
        if _tag(self.root) != "Xdmf":
            raise Refusal(f"is XML, but not XDMF, as it starts with <{_tag(self.root)}>: check its ending")

    def children(self, parent: Element, tag: str, trail: _Trail = ()) -> Iterator[Element]:
        for child in parent:
            for each in self._expanded(child, trail):
                if _tag(each) == tag:
                    yield self._referenced(each, trail)

    def first(self, parent: Element, tag: str) -> Element | None:
        return next(self.children(parent, tag), None)

    def _document(self, element: Element, name: str) -> Element:
        """The root of the file that an element names, or of its own."""
        own = element.getroottree().getroot()
        if not name:
            return own
        source = self._file(element, name, "includes")
        for root, path in self._files.items():
            if path.samefile(source):
                return root
        root = parsed_xml(source)
        self._files[root] = source
        return root

    def _file(self, element: Element, name: str, verb: str) -> Path:
        name = name.removeprefix("file://")
        if re.match(r"\w\w+://", name):
            raise Refusal(f"{verb} {name}, but only local files are read: copy that file next to it, and name it so")
        holders = self._files[element.getroottree().getroot()], self._path
        source = companion(name, *holders) or companion(unquote(name), *holders)
        if source is None:
            raise Refusal(f"{verb} {name}, which is missing: copy that file next to it")
        return source

    def _expanded(self, element: Element, trail: _Trail) -> Iterator[Element]:
        """An element itself, or those that it includes."""
        if _tag(element) != "include" or element.get("parse") == "text":
            yield element
            return
        trail = _extended(trail, element)
        fallback = [child for each in element if _tag(each) == "fallback" for child in each]
        try:
            root = self._document(element, element.get("href", ""))
            targets = _select(root, _path_of(element.get("xpointer") or "xpointer(/*)"))
        except Refusal:
            if not any(_tag(each) == "fallback" for each in element):
                raise
            targets = []
        if not targets and element.get("href") and not len(element):
            raise Refusal(f"includes {element.get('xpointer')} of {element.get('href')}, which lacks it: correct that")
        for target in targets or fallback:
            included = [target]
            if _tag(target) == "Xdmf":  # A whole file stands for its grids.
                included = [child for domain in self.children(target, "Domain", trail) for child in domain]
            for each in included:
                yield from self._expanded(each, trail)

    def _referenced(self, element: Element, trail: _Trail) -> Element:
        if not (reference := element.get("Reference")):
            return element
        pointer = (element.text or "" if reference.upper() == "XML" else reference).strip()
        match = re.fullmatch(r"([^\[]*):(/.*)", pointer, re.DOTALL)
        name, expression = match.groups() if match else ("", pointer)
        if not (targets := _select(self._document(element, name), expression)):
            raise Refusal(f"refers to {pointer}, which it lacks: correct that reference")
        return self._referenced(targets[0], _extended(trail, element))

    def data(self, parent: Element) -> np.ndarray:
        """Several items, as for X_Y_Z, are columns."""
        columns = [self._item(item, ()) for item in self.children(parent, "DataItem")]
        if not columns:
            raise Refusal(f"has a {_tag(parent)} without a DataItem: export it again")
        return columns[0] if len(columns) == 1 else np.column_stack([each.ravel() for each in columns])

    def _item(self, item: Element, trail: _Trail) -> np.ndarray:
        kind = setting(item, "ItemType", "Type", default="uniform")
        shape = [int(size) for size in re.findall(r"\d+", item.get("Dimensions", ""))]
        parts = [self._item(each, _extended(trail, item)) for each in self.children(item, "DataItem")]
        if kind == "hyperslab" and len(parts) == 2:
            slab = parts[0].reshape(3, -1).T.astype(int)
            values = parts[1][tuple(slice(start, start + step * count, step) for start, step, count in slab)]
        elif kind == "function" and _JOIN.fullmatch(item.get("Function", "")):
            values = np.column_stack([parts[int(each)].ravel() for each in re.findall(r"\d+", item.get("Function"))])
        elif parts:
            raise Refusal(f"has a DataItem of type {kind} that is not read: save it as .vtu in ParaView")
        else:
            values = self._stored(item, shape)
        if shape and values.size != math.prod(shape):
            raise damaged(f"a DataItem claims the shape {tuple(shape)}, but its data have {values.size} entries")
        return values.reshape(shape) if shape else values

    def _stored(self, item: Element, shape: list[int]) -> np.ndarray:
        text = "".join([item.text or "", *(self._text(child) + (child.tail or "") for child in item)]).strip()
        form = setting(item, "Format", default="xml")
        number = setting(item, "DataType", "NumberType", default="float")
        kind = "f" if number == "float" else "u" if number.startswith("u") else "i"
        if form == "xml":
            return _numbers(text, kind)
        if form in ("hdf", "hdf5", "h5"):
            name, inside = re.split(r":(?![\\/].*:)", text, maxsplit=1) if ":" in text else (text, "")
            with open_hdf5(self._file(item, name.strip(), "keeps its data in")) as file:
                if not inside.strip() or inside.strip() not in file:
                    raise Refusal(f"refers to {inside}, which {name} lacks: use the two files of the same export")
                return array(file[inside.strip()])
        if form != "binary" or setting(item, "Compression", default="raw") != "raw":
            raise Refusal(f"has data in the format {form} that are not read: export it with HDF5")
        order = {"big": ">", "little": "<"}.get(setting(item, "Endian"), "=")
        width = "1" if number.endswith("char") else setting(item, "Precision", default="4")
        source = self._file(item, text, "keeps its data in")
        values = np.fromfile(source, order + kind + width, offset=int(item.get("Seek", 0)))
        return values[: math.prod(shape)] if shape else values

    def _text(self, element: Element) -> str:
        if _tag(element) != "include" or element.get("parse") != "text":
            return ""
        return self._file(element, element.get("href", ""), "includes").read_text("utf-8-sig")


def _numbers(text: str, kind: str) -> np.ndarray:
    """Integers may be written like reals."""
    try:
        return np.array(text.split(), dtype=kind + "8")
    except (ValueError, OverflowError):
        pass
    try:
        values = np.array(text.split(), dtype=float)
    except ValueError:
        raise damaged("a DataItem has text where a number should be") from None
    return values.astype(np.int64) if np.all((np.abs(values) < 2**53) & (values == np.round(values))) else values


def _extended(trail: _Trail, element: Element) -> _Trail:
    if element in trail:
        raise Refusal("has references or includes that lead in a circle: remove one of them")
    return (*trail, element)


def _path_of(pointer: str) -> str:
    """The XPath of an XPointer."""
    if match := re.fullmatch(r"\s*xpointer\((.*)\)\s*", pointer, re.DOTALL):
        return match[1]
    if match := re.fullmatch(r"\s*element\(((?:/\d+)+)\)\s*", pointer):
        return re.sub(r"(\d+)", r"*[\1]", match[1])
    raise Refusal(f"has the pointer {pointer}, but only xpointer(...) and element(/...) are read: write it so")


def _select(root: Element, expression: str) -> list[Element]:
    etree = package("lxml.etree", "lxml")
    try:
        found = root.xpath(expression)
    except etree.XPathError:
        raise Refusal(f"has the pointer {expression}, which is no XPath: correct it") from None
    return list(filter(etree.iselement, found)) if isinstance(found, list) else []
