"""adaptsurr export: write the surrogate in a run's folder as an ONNX file, or one file for each term."""

from __future__ import annotations

from pathlib import Path

from adaptsurr.cli.exit_status import DONE
from adaptsurr.errors import InputError
from adaptsurr.interop.model_files import load_model
from adaptsurr.interop.onnx.export import export_onnx


def run(arguments: list[str]) -> int:
    if len(arguments) not in (1, 2) or not Path(arguments[0]).is_dir():
        raise InputError(f"Give a run's folder, and a file if you like: adaptsurr export run1 g.onnx. Got {arguments}.")
    folder = Path(arguments[0])
    target = Path(arguments[1]) if len(arguments) == 2 else folder / "model.onnx"
    if target.suffix != ".onnx":
        raise InputError(f"The file's name must end in .onnx; got {target}.")
    if not (folder / "model.npz").exists():
        raise InputError(
            f"{folder} has no model.npz. A run leaves one when it ends, if its surrogate is gp, polynomial or neural. "
            f"Run again with out={folder}, which repeats no query."
        )

    loaded = load_model(folder / "model.npz")
    if isinstance(loaded, dict):
        models = {target.with_suffix(f".{term}.onnx"): model for term, model in loaded.items()}
    else:
        models = {target: loaded}
    for path, model in models.items():
        export_onnx(model, path)
        print(f"Wrote {path}")
    return DONE
