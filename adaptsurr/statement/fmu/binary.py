"""An FMU's native code: unpacked and loaded once, with one instance, a log of its own, and a tidy end."""

from __future__ import annotations

import os
import shutil
from contextlib import chdir, suppress
from ctypes import CDLL, byref
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from adaptsurr.basics.extras import require
from adaptsurr.errors import InputError

# The statuses of a failed call, which FMI 2 and 3 number alike.
DISCARD = 2  # the instance may be used on
FATAL = 4  # none of the library's functions may be called again


class Binary:
    """`said` is the FMU's latest log message. The owner must call `release`."""

    def __init__(self, path: Path, description: Any, name: str) -> None:
        self._fmpy = require("fmpy", "fmu")
        self._description = description
        self._name = name
        self._second = description.fmiVersion.startswith("2")
        self._process = os.getpid()
        self._formatter: CDLL | None = None
        self._instantiated = False
        self.instance: Any = None
        self.said = ""
        try:
            self._require_platform(path)
            self.folder = self._fmpy.extract(str(path))
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{name} is damaged: {error}") from error
        self._logging = {"callbacks": self._callbacks()} if self._second else {"logMessage": self._hear}

    def fresh(self, by_reset: bool) -> Any:
        """The instance, as if just instantiated. A reset is the cheapest way there, and is allowed after an error."""
        self.said = ""
        if self._instantiated and by_reset:
            try:
                self.instance.reset()
                return self.instance
            except Exception as error:
                self.note_failure(error)
        self._free_instance()
        if self.instance is None:
            self.instance = self._load()
        self.instance.instantiate(**self._logging)
        self._instantiated = True
        return self.instance

    def note_failure(self, error: Exception) -> None:
        """After a fatal error, only loading the library anew makes it usable."""
        if getattr(error, "status", None) == FATAL:
            self._instantiated = False
            self._unload()

    def release(self) -> None:
        """Free everything. A forked process leaves that to its parent, which still needs the folder."""
        if os.getpid() != self._process:
            return
        self._free_instance()
        self._unload()
        if self._formatter is not None:
            self._fmpy.freeLibrary(self._formatter._handle)  # noqa: SLF001 (ctypes documents it as public)
        shutil.rmtree(self.folder, ignore_errors=True)

    def _require_platform(self, path: Path) -> None:
        """FMPy's `supported_platforms` overlooks aarch64-linux, and takes one processor's binary for another's."""
        wanted = self._fmpy.platform if self._second else self._fmpy.platform_tuple
        with ZipFile(path) as archive:
            entries = [name.split("/") for name in archive.namelist()]
        platforms = sorted({parts[1] for parts in entries if parts[0] == "binaries" and any(parts[2:])})
        if wanted not in platforms:
            raise InputError(
                f"{self._name} has no binary for this platform, {wanted}; it has {platforms}. Export it for this one. "
                "If it has C sources, `fmpy compile` builds one."
            )

    def _load(self) -> Any:
        model = require("fmpy.fmi2", "fmu").FMU2Model if self._second else require("fmpy.fmi3", "fmu").FMU3Model
        identifier = self._description.modelExchange.modelIdentifier
        try:
            # FMPy changes into the binary's folder to load it, and stays there if that fails.
            with chdir(os.curdir):
                return model(guid=self._description.guid, modelIdentifier=identifier, unzipDirectory=self.folder)
        except Exception as error:
            raise InputError(f"{self._name} does not start, as its binary cannot be loaded: {error}") from error

    def _callbacks(self) -> Any:
        """FMI 2 logs as printf does, which a Python function cannot receive.

        FMPy has a small library that formats the message, but it keeps one receiver for the whole process, even after
        that has been freed. So each FMU loads a copy of that library for itself. Where it cannot be loaded, as on
        aarch64 Linux, messages arrive unformatted.
        """
        fmpy = self._fmpy
        fmi2 = require("fmpy.fmi2", "fmu")
        self._receiver = fmi2.fmi2CallbackLoggerTYPE(self._hear)
        callbacks = fmi2.fmi2CallbackFunctions()
        callbacks.logger = self._receiver
        callbacks.allocateMemory = fmi2.fmi2CallbackAllocateMemoryTYPE(fmpy.calloc)
        callbacks.freeMemory = fmi2.fmi2CallbackFreeMemoryTYPE(fmpy.free)
        library = Path(fmpy.__file__).parent / "logging" / fmpy.platform / f"logging{fmpy.sharedLibraryExtension}"
        with suppress(OSError):
            copy = shutil.copy(library, Path(self.folder, f"adaptsurr_{library.name}"))
            self._formatter = CDLL(str(copy))
            self._formatter.addLoggerProxy(byref(callbacks))
        return callbacks

    def _hear(self, *arguments: Any) -> None:
        """Both versions of the standard pass the message last."""
        self.said = (arguments[-1] or b"").decode(errors="replace")

    def _free_instance(self) -> None:
        """FMPy's own `freeInstance` would unload the library too."""
        if self._instantiated:
            self._instantiated = False
            free = self.instance.fmi2FreeInstance if self._second else self.instance.fmi3FreeInstance
            with suppress(Exception):
                free(self.instance.component)

    def _unload(self) -> None:
        if self.instance is not None:
            self.instance.freeLibrary()
            self.instance = None
