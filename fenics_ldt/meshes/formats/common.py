"""Text, packages, files and sizes, for all readers."""

import codecs
import math
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import h5py
import numpy as np

from ..content import Refusal, damaged

_BEST_COMPRESSION = 2000  # Deflate reaches about half of this.


def without_byte_order_mark(content: bytes) -> bytes:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    return content.removeprefix(codecs.BOM_UTF8)


def decoded(name: bytes, notes: list[str]) -> str:
    name = name.split(b"\0")[0]
    try:
        return unicodedata.normalize("NFC", name.decode("utf-8"))
    except UnicodeDecodeError:
        text = name.decode("cp1252", errors="replace")
        notes.append(f"is not UTF-8, so a name was read as Windows-1252: {text!r}")
        return text


def missing_package(distribution: str, cause: object) -> Refusal:
    return Refusal(f"is read with the package {distribution}, which is missing ({cause}): pip install {distribution}")


def package(module: str, distribution: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise missing_package(distribution, error) from None


def companion(name: str, *holders: Path) -> Path | None:
    """The file that one of these names. It may have been named on Windows, or moved next to them since."""
    relative = Path(name.replace("\\", "/"))
    places = [holder.parent / each for each in (relative, relative.name) for holder in holders]
    for place in filter(os.path.isfile, places):
        return place
    for place in (each for each in places if os.path.isdir(each.parent)):
        alike = [each for each in place.parent.iterdir() if each.name.lower() == place.name.lower() and each.is_file()]
        if len(alike) == 1:
            return alike[0]
    return None


def parsed_xml(path: Path) -> Any:
    """The root element. Entities are replaced only if the file itself defines them, and nothing is fetched."""
    etree = package("lxml.etree", "lxml")
    parser = etree.XMLParser(resolve_entities="internal", no_network=True, huge_tree=True)
    text = path.read_bytes().lstrip()
    if not without_byte_order_mark(text).lstrip().startswith(b"<"):
        raise Refusal(f"needs XML in {path.name}, which holds something else: check its ending")
    try:
        return etree.fromstring(text, parser)
    except etree.XMLSyntaxError as error:
        if re.match("Entity|Namespace", error.msg):
            raise Refusal(f"uses a name that {path.name} does not declare ({error.msg}): declare it there") from None
        raise damaged(f"{path.name} is not well-formed XML: {error.msg}") from None


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    if not h5py.is_hdf5(path):
        raise Refusal(f"needs HDF5 in {path.name}, which holds something else: check its ending")
    try:
        file = h5py.File(path, "r")
    except OSError as error:
        if error.errno or "already open" in str(error):
            raise Refusal(f"cannot be opened ({error}): close {path.name} in the program that writes it") from None
        raise damaged(f"HDF5 says: {error}") from None
    try:
        with file:
            yield file
    except (KeyError, RuntimeError, OSError) as error:
        if re.search(r"checksum|\(bad |\(wrong |addr overflow", str(error)):
            raise damaged(f"HDF5 says: {error}") from None
        raise


def require_room(path: Path, shape: tuple[int, ...]) -> None:
    """HDF5 and netCDF make up the entries that were never written, however many a file claims."""
    if math.prod(shape) > _BEST_COMPRESSION * path.stat().st_size // 4:
        raise damaged(f"it claims an array of shape {shape}, which a file of its size cannot hold")


def array(dataset: h5py.Dataset) -> np.ndarray:
    require_room(Path(dataset.file.filename), dataset.shape)
    if dataset.size and not dataset.is_virtual and not dataset.id.get_storage_size():
        raise damaged(f"its array {dataset.name} was never written")
    try:
        return dataset[()]
    except OSError as error:
        filters = dataset.id.get_create_plist()
        if not all(h5py.h5z.filter_avail(filters.get_filter(index)[0]) for index in range(filters.get_nfilters())):
            raise Refusal("is compressed by a filter that this HDF5 lacks: export it with gzip, or none") from None
        raise damaged(f"HDF5 says: {error}") from None


def by_value(values: np.ndarray, members: np.ndarray) -> dict[int, np.ndarray]:
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(map(int, distinct), np.split(members[order], starts[1:]), strict=False))
