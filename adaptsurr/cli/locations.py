"""Where the bundled configuration is, and which choices it offers."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]

# A wheel carries conf/ inside the package; a checkout has it alongside.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
GROUPS = ("problem", "surrogate", "acquisition", "executor")  # Hydra's groups: folders in CONF, with a file a choice


def bundled_choices(group: str) -> list[str]:
    """Return the names that `group=NAME` takes without a file of the user's."""
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))
