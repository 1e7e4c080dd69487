"""Compiling and calling this package's C files."""

import ctypes
from importlib.resources import files
from typing import Any

import numpy as np


def source(*names: str) -> str:
    return "".join(files(__package__).joinpath(name).read_text() for name in names)


def call(function: Any, *arguments: Any) -> int:
    """Pass an int as 64 bits, a float as a double, and an array by its address, so that C can write to it."""
    return function(*map(_converted, arguments))


def _converted(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        if not argument.flags.c_contiguous:
            raise ValueError("C needs a contiguous array")
        return ctypes.c_void_p(argument.ctypes.data)
    if isinstance(argument, int):
        return ctypes.c_int64(argument)
    return ctypes.c_double(argument) if isinstance(argument, float) else argument
