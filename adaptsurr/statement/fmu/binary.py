"""An FMU's native code: unpacked and loaded once, with one instance, a log of its own, and a tidy end."""

from __future__ import annotations

import os
import shutil
from contextlib import chdir, suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from zipfile import ZipFile

from adaptsurr.basics.extras import require
from adaptsurr.errors import InputError
from adaptsurr.statement.fmu.description import MODEL_EXCHANGE, Description
from adaptsurr.statement.fmu.versions import FATAL, fmi_version


class Binary:
    """The unpacked files and the loaded library of one FMU. Its owner must call `release`.

    Attributes:
        interface: MODEL_EXCHANGE or CO_SIMULATION.
        capabilities: What the FMU declares for that interface.
        version: The calls of its version of FMI.
        native: FMPy's object for the library and its instance, or None while the library is not loaded.
        last_message: The latest message in the FMU's log.
    """

    def __init__(self, path: Path, description: Description, interface: str = MODEL_EXCHANGE) -> None:
        self.interface = interface
        self.capabilities = getattr(description.model, interface)
        self.version = fmi_version(description.model.fmiVersion)
        self.native: Any = None
        self.last_message = ""
        self._description = description
        self._owning_process = os.getpid()
        self._has_instance = False
        self._folder = self._unpack(path)
        self._log_arguments = self.version.open_log(self._receive_message, self._folder)

    @property
    def advice_on_tool(self) -> str:
        """A sentence to append if the FMU does not start, or nothing if it declares that it is self-contained."""
        if not self.capabilities.needsExecutionTool:
            return ""
        return " It declares that it needs the tool that exported it. Check that this is installed and licensed."

    def provides_derivatives(self) -> bool:
        """Return whether the FMU offers directional derivatives. FMPy does not read FMI 3's name for that."""
        root = ElementTree.parse(self._folder / "modelDescription.xml")
        model_exchange = root.findall("ModelExchange")[0]
        return model_exchange.get(self.version.derivatives_attribute) in ("true", "1")

    def instantiate(self, *, by_reset: bool) -> None:
        """Leave `native` with an instance that is as if just created.

        With `by_reset`, resetting the present one is tried first. That is the cheapest, and is allowed after an error.
        """
        self.last_message = ""
        if self._has_instance and by_reset:
            try:
                self.native.reset()
                return
            except Exception as error:
                self.unload_if_fatal(error)
        self._free_instance()
        if self.capabilities.canBeInstantiatedOnlyOncePerProcess:
            self._unload()  # it keeps its state in the library, which must not see a second instance
        if self.native is None:
            self.native = self._load()
        self.native.instantiate(**self._log_arguments)
        self._has_instance = True

    def unload_if_fatal(self, error: Exception) -> None:
        """Unload the library after a fatal error, since only loading it anew makes it usable."""
        if getattr(error, "status", None) == FATAL:
            self._has_instance = False
            self._unload()

    def release(self) -> None:
        """Free everything. A forked process leaves that to its parent, which still needs the folder."""
        if os.getpid() != self._owning_process:
            return
        self._free_instance()
        self._unload()
        self.version.close_log()
        shutil.rmtree(self._folder, ignore_errors=True)

    def _unpack(self, path: Path) -> Path:
        """Extract the FMU into a temporary folder, and return that."""
        try:
            self._require_platform(path)
            return Path(require("fmpy", "fmu").extract(str(path)))
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{self._description.name} is damaged: {error}") from error

    def _require_platform(self, path: Path) -> None:
        """Raise an InputError unless the archive has a file in binaries/PLATFORM/ for this machine.

        FMPy's `supported_platforms` overlooks aarch64-linux, and takes one processor's binary for another's.
        """
        with ZipFile(path) as archive:
            entries = [name.split("/") for name in archive.namelist()]
        platforms = sorted({parts[1] for parts in entries if parts[0] == "binaries" and any(parts[2:])})
        wanted = self.version.platform
        if wanted not in platforms:
            raise InputError(
                f"{self._description.name} has no binary for this platform, {wanted}; it has {platforms}. Export it "
                "for this one. If it has C sources, `fmpy compile` builds one."
            )

    def _load(self) -> Any:
        model = self._description.model
        try:
            # FMPy changes into the binary's folder to load it, and stays there if that fails.
            with chdir(os.curdir):  # goes nowhere, but returns here afterwards
                return self.version.native_classes[self.interface](
                    guid=model.guid,
                    modelIdentifier=self.capabilities.modelIdentifier,
                    unzipDirectory=str(self._folder),
                )
        except Exception as error:
            message = f"{self._description.name} does not start, as its binary cannot be loaded: {error}"
            raise InputError(message + self.advice_on_tool) from error

    def _receive_message(self, *arguments: Any) -> None:
        """Keep a message from the FMU's logger. Both versions of the standard pass the text last."""
        text = arguments[-1] or b""
        self.last_message = text.decode(errors="replace")

    def _free_instance(self) -> None:
        if self._has_instance:
            self._has_instance = False
            with suppress(Exception):
                self.version.free_instance(self.native)

    def _unload(self) -> None:
        if self.native is not None:
            self.native.freeLibrary()
            self.native = None
