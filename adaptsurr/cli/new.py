"""adaptsurr new"""

from __future__ import annotations

import keyword
import re
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

from adaptsurr.cli.exits import DONE
from adaptsurr.cli.locations import bundled
from adaptsurr.errors import InputError

_READ_AS_VALUES = ("null", "true", "false", "nan", "inf")  # by Hydra


def new(arguments: list[str]) -> int:
    verb, starter = ("optimize", "optimum") if "--optimize" in arguments else ("refine", "starter")
    arguments = [argument for argument in arguments if argument != "--optimize"]
    if len(arguments) != 1:
        raise InputError("Give one name, as in: adaptsurr new mine")
    name = arguments[0]
    if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) or keyword.iskeyword(name) or name.lower() in _READ_AS_VALUES:
        raise InputError(f"{name!r} cannot name a Python module. Use letters, digits and underscores, as in my_rocket.")
    paths = [Path(f"{name}.py"), Path(f"{name}.yaml")]
    for path in paths:
        if path.exists() or path.is_symlink():
            raise InputError(f"{path} exists already, and nothing was written. Choose another name.")
    if name in bundled("problem"):
        raise InputError(f"{name} is a bundled problem. Choose another name.")
    if (module := find_spec(name)) and module.origin:
        raise InputError(f"{name}.py would hide the Python module {name}. Choose another name.")
    for path in paths:
        template = files("adaptsurr.cli").joinpath("starter", f"{starter}{path.suffix}").read_text(encoding="utf-8")
        try:
            with path.open("x", encoding="utf-8") as file:
                file.write(template.replace("NAME", name))
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}.") from error
    print(f"Wrote {paths[0]} and {paths[1]}. Run them as they are, then edit them:")
    print(f"  adaptsurr {verb} problem={name} out=run1")
    return DONE
