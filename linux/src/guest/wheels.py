"""Installs the wheels in /input/wheels. It runs in our own machine.

Usage: wheels.py [ARCHIVE REQUIREMENT...]

With a source archive, it goes on to build that into a wheel in /output. The wheels meet each REQUIREMENT. If the
build needs more, it lists them all in /output/requirements.txt instead.
"""

import importlib
import os
import shutil
import site
import sys
import sysconfig
import tomllib
from pathlib import Path
from typing import Any, BinaryIO

import installer
from installer.destinations import SchemeDictionaryDestination
from installer.records import RecordEntry
from installer.sources import WheelFile
from installer.utils import Scheme

# What PEP 517 and PEP 518 give a project that names no build system.
LEGACY_REQUIREMENTS = ["setuptools>=40.8.0"]
LEGACY_BACKEND = "setuptools.build_meta:__legacy__"


class Overwriting(SchemeDictionaryDestination):
    """Like pip, it lets a wheel replace a file of another."""

    def write_to_fs(self, scheme: Scheme, path: str, stream: BinaryIO, is_executable: bool) -> RecordEntry:
        Path(self.scheme_dict[scheme], path).unlink(missing_ok=True)
        return super().write_to_fs(scheme, path, stream, is_executable)


def install(wheel: Path, compiles: bool) -> None:
    print(f"Setting up {wheel.name}", flush=True)
    with WheelFile.open(wheel) as source:
        folders = sysconfig.get_paths()
        folders["headers"] = f"/usr/local/include/python{sysconfig.get_python_version()}/{source.distribution}"
        levels = [0] if compiles else []
        installer.install(source, Overwriting(folders, sys.executable, "posix", bytecode_optimization_levels=levels), {})


def require(needed: list[str], given: list[str]) -> None:
    if not set(needed) <= set(given):
        Path("/output/requirements.txt").write_text("".join(f"{one}\n" for one in sorted({*needed, *given})))
        sys.exit()


def build(archive: str, given: list[str]) -> None:
    shutil.unpack_archive(archive, "/tmp/source")
    entries = list(Path("/tmp/source").iterdir())
    os.chdir(entries[0] if len(entries) == 1 and entries[0].is_dir() else "/tmp/source")
    project = Path("pyproject.toml")
    system = tomllib.loads(project.read_text()).get("build-system", {}) if project.exists() else {}
    require(system.get("requires", LEGACY_REQUIREMENTS), given)

    # The folder of the wheels may not have existed when Python started.
    sys.path = [*system.get("backend-path", []), sysconfig.get_path("purelib"), *filter(None, sys.path)]
    importlib.invalidate_caches()
    site.addsitedir(sysconfig.get_path("purelib"))
    module, _, attributes = system.get("build-backend", LEGACY_BACKEND).partition(":")
    backend: Any = importlib.import_module(module)
    for attribute in filter(None, attributes.split(".")):
        backend = getattr(backend, attribute)
    # A backend expects a process of its own for each call.
    if hasattr(backend, "get_requires_for_build_wheel"):
        child = os.fork()
        if child == 0:
            require(backend.get_requires_for_build_wheel(), given)
            sys.exit()
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        if status != 0 or Path("/output/requirements.txt").exists():
            sys.exit(status)
    backend.build_wheel("/output")


def main(arguments: list[str]) -> None:
    for wheel in sorted(Path("/input/wheels").glob("*.whl")):
        install(wheel, compiles=not arguments)
    if arguments:
        build(arguments[0], arguments[1:])
    else:
        shutil.rmtree("/input/wheels")


if __name__ == "__main__":
    main(sys.argv[1:])
