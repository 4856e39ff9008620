"""Where the bundled configuration is."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]

# A wheel carries conf/ inside the package; a checkout has it alongside.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
GROUPS = ("problem", "surrogate", "acquisition", "executor")


def bundled(group: str) -> list[str]:
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))
