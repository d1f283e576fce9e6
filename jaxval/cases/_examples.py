"""The cases that ship with jaxval."""

import re
import shutil
from pathlib import Path

from jaxval._errors import InputError

_FOLDER = Path(__file__).parents[1] / "examples"
# A data file of another example, so that the package holds it once.
_BORROWED = re.compile(r'"\.\./([\w-]+)/([^"/]+)"')


def examples() -> dict[str, Path]:
    """Each example's case file, by the example's name."""
    return {case.parent.name: case for case in sorted(_FOLDER.glob("*/case.toml"))}


def copy_example(name: str, folder: Path) -> Path:
    """Copy an example's case and data into `folder`, overwriting nothing. Returns the new case file."""
    if name not in examples():
        # Imported here, as `--help` lists the examples and should not wait for pydantic.
        from jaxval._schema import suggest

        raise InputError(f"{name!r} is not an example. {suggest(name, list(examples()))}")
    original = examples()[name].parent
    copies = {file: folder / file.relative_to(original) for file in sorted(original.rglob("*")) if file.is_file()}
    text = examples()[name].read_text(encoding="utf-8")
    copies |= {_FOLDER / other / file: folder / file for other, file in _BORROWED.findall(text)}
    for copy in copies.values():
        if copy.exists() or copy.is_symlink():
            raise InputError(f"{copy} already exists, so nothing was written. Name another folder after {name}.")
    try:
        for file, copy in copies.items():
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)
        (folder / "case.toml").write_text(_BORROWED.sub(r'"\2"', text), encoding="utf-8")
    except OSError as error:
        raise InputError(f"{folder}: cannot be written ({error.strerror}). Name another folder.") from None
    return folder / "case.toml"
