"""Text, packages and sizes, for all readers."""

import codecs
import math
import unicodedata
from importlib import import_module
from pathlib import Path
from types import ModuleType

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


def package(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError as error:
        raise Refusal(f"is read with the package {name}, which is missing ({error}): pip install {name}") from None


def require_room(path: Path, shape: tuple[int, ...]) -> None:
    """HDF5 and netCDF make up the entries that were never written, however many a file claims."""
    if math.prod(shape) > _BEST_COMPRESSION * path.stat().st_size // 4:
        raise damaged(f"it claims an array of shape {shape}, which a file of its size cannot hold")


def array(dataset: h5py.Dataset) -> np.ndarray:
    require_room(Path(dataset.file.filename), dataset.shape)
    if dataset.size and not dataset.is_virtual and not dataset.id.get_storage_size():
        raise damaged(f"its array {dataset.name} was never written")
    return dataset[()]


def by_value(values: np.ndarray, members: np.ndarray) -> dict[int, np.ndarray]:
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(map(int, distinct), np.split(members[order], starts[1:]), strict=False))
