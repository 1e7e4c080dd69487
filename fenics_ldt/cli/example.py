"""fenics-ldt example"""

from argparse import Namespace
from importlib.resources import files
from pathlib import Path

from ..errors import ModelError, StorageError
from . import codes

_EXAMPLES = files("fenics_ldt.examples")


def names() -> list[str]:
    return sorted(each.name[:-3] for each in _EXAMPLES.iterdir() if each.name.endswith(".py") and each.name[0] != "_")


def run(options: Namespace) -> int:
    source = _EXAMPLES.joinpath(f"{options.name}.py").read_bytes()
    target = options.out or Path()
    target = target / f"{options.name}.py" if target.is_dir() else target
    try:
        if target.exists() and target.read_bytes() not in (source, b""):
            raise ModelError(f"{target} exists and differs, so it was left alone: pass another name with --out.")
        target.write_bytes(source)
    except OSError as error:
        raise StorageError(f"Could not write {target}: {error.strerror}. Check the folder.") from None
    print(f"Wrote {target}. Its first lines say how to run it.")
    return codes.SUCCESS
