"""Runs the host's pip as the guest's would run, and never lets it run a package's code.

Usage: pip_for_guest.py FOLDER INSTALLED BUILT

It reads FOLDER/request.json, downloads into FOLDER, and writes FOLDER/report.json, which `host.rs` describes. INSTALLED
has the metadata of the guest's packages, and BUILT has more wheels. Pip has no interface for this, so the script
replaces a few of its functions. If a release of pip lacks one, the script fails before it downloads anything.
"""

from __future__ import annotations

import json
import os
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

# The Python and the C library of the Debian release that jobs use.
PYTHON = "3.13.5"
GLIBC_MINORS = range(41, 16, -1)
MARKERS = {
    "implementation_name": "cpython",
    "implementation_version": PYTHON,
    "os_name": "posix",
    "platform_machine": "riscv64",
    "platform_python_implementation": "CPython",
    "platform_release": "6.12",
    "platform_system": "Linux",
    "platform_version": "",
    "python_full_version": PYTHON,
    "python_version": PYTHON.rsplit(".", 1)[0],
    "sys_platform": "linux",
}
MAX_CAUSES = 4

Report = dict[str, Any]
folder, installed, built = map(Path, sys.argv[1:])
request = json.loads((folder / "request.json").read_text(encoding="utf-8"))


def pip(module: str) -> Any:
    return import_module(f"pip.{module}")


canonical = pip("_vendor.packaging.utils").canonicalize_name
parse_version = pip("_vendor.packaging.version").parse
# By project, the versions that have a wheel with machine code for some platform.
compiled: dict[str, set[Any]] = {}
# By project, a requirement that only such versions would meet.
without_wheel: dict[str, str] = {}
# Pip's own objects, once it has made them.
made: dict[str, Any] = {}


class Stop(Exception):
    """Ends pip's search with the report that is its argument."""


def replace(owner: Any, name: str, function: Any) -> None:
    """Has `function` called in place of `owner.name`, with the original as its first argument."""
    original = getattr(owner, name)
    setattr(owner, name, lambda *arguments, **named: function(original, *arguments, **named))


def note_compiled(original: Any, evaluator: Any, link: Any) -> Any:
    if link.is_wheel and not link.filename.endswith("-any.whl") and not link.is_yanked:
        try:
            name, version = link.filename.split("-")[:2]
            if pip("_vendor.packaging.specifiers").SpecifierSet(link.requires_python or "").contains(PYTHON):
                compiled.setdefault(canonical(name), set()).add(parse_version(version))
        except ValueError:
            pass
    return original(evaluator, link)


def usable(original: Any, evaluator: Any, candidates: list[Any]) -> list[Any]:
    """The wheels, and the newest version's source archive if that looks like pure Python.

    The guest has no time to compile a large library, and pip would go on to try each old release.
    """
    name = canonical(evaluator._project_name)
    applicable = original(evaluator, candidates)
    for_others = set(evaluator._specifier.filter(compiled.get(name, ())))
    offered = [one for one in applicable if not one.link.is_yanked] or applicable
    newest = max([one.version for one in offered] + list(for_others), default=None)
    if newest in for_others and not any(one.link.is_wheel and one.version == newest for one in applicable):
        without_wheel.setdefault(name, f"{name}{evaluator._specifier}")
    return [one for one in applicable if one.link.is_wheel or (one.version == newest and newest not in for_others)]


def prepare(original: Any, preparer: Any, requirement: Any, *arguments: Any, **named: Any) -> Any:
    """This is where pip would unpack a source archive and run its code."""
    link = requirement.link
    if requirement.original_link is not None:
        raise Stop({"unknown": str(requirement.req)})
    if link.is_wheel:
        return original(preparer, requirement, *arguments, **named)
    found = next(one for one in made["finder"].find_all_candidates(requirement.name) if one.link.url == link.url)
    download(link)
    raise Stop({"source": {"name": canonical(found.name), "version": str(found.version), "file": link.filename}})


def download(link: Any) -> None:
    path = folder / Path(link.filename).name
    response = made["session"].get(link.url_without_fragment, headers={"Accept-Encoding": "identity"}, stream=True)
    response.raise_for_status()
    with path.open("wb") as file:
        file.writelines(pip("_internal.network.utils").response_chunks(response))
    if link.hash_name:
        pip("_internal.utils.hashes").Hashes({link.hash_name: [link.hash]}).check_against_path(str(path))


def specifiers(name: str, criteria: Any) -> list[Any]:
    """The versions that the user allows of a project, or if the user has not named it, what needs it."""
    needs = [need for key, one in criteria.items() if key.split("[")[0] == name for need in one.information]
    needs = [need for need in needs if need.parent is None] or needs
    lookups = [need.requirement.get_candidate_lookup()[1] for need in needs]
    return [lookup.specifier for lookup in lookups if lookup is not None]


def warn_if_older(name: str, version: Any, criteria: Any) -> str | None:
    offered = {one.version for one in made["finder"].find_all_candidates(name) if not one.link.is_yanked}
    newer = {one for one in offered | compiled.get(name, set()) if one > version and not one.is_prerelease}
    allowed = [one for one in newer if all(specifier.contains(one) for specifier in specifiers(name, criteria))]
    if not allowed:
        return None
    lacking = [name] if name in without_wheel else [other for other in without_wheel if other not in criteria]
    cause = f"there is no riscv64 wheel for the newest {', '.join(lacking)}, which Debian may have"
    if not lacking:
        cause = "that conflicts with another package"
    return f"pip has taken {name} {version}, which is older than {max(allowed)}: {cause}"


def describe_choice(result: Any) -> Report:
    wheels, from_debian, older = [], [], []
    for name, candidate in sorted(result.mapping.items()):
        # The others stand for extras, and for Python itself.
        if "[" in name or name.startswith("<"):
            continue
        if candidate.is_installed:
            from_debian.append(f"{name} {candidate.version}")
            continue
        wheels.append({"name": name, "version": str(candidate.version), "file": candidate.source_link.filename})
        older.append(warn_if_older(name, candidate.version, result.criteria))
    return {"resolved": {"wheels": wheels, "from_debian": from_debian, "older": list(filter(None, older))}}


def describe_failure(causes: list[Any]) -> Report:
    names = [cause.requirement.project_name for cause in causes]
    for name in names + list(without_wheel):
        if name in without_wheel:
            return {"no_wheel": {"name": name, "requirement": without_wheel[name]}}
    wanted = [cause.requirement.format_for_error().split(";")[0] for cause in causes]
    if len(causes) == 1 or not made["finder"].find_all_candidates(names[0]):
        return {"unknown": wanted[0]}
    parents = [f"{cause.parent.name} {cause.parent.version}" if cause.parent else "the job" for cause in causes]
    return {"conflict": "; ".join([f"{parent} needs {need}" for parent, need in zip(parents, wanted)][:MAX_CAUSES])}


def fetch(pins: list[dict[str, Any]]) -> Report:
    failures = {}
    for pin in pins:
        links = [one.link for one in made["finder"].find_all_candidates(pin["name"])]
        # Two indexes may have different files of one name.
        links = [link for link in links if link.filename == pin["file"]]
        links.sort(key=lambda link: link.hash != pin["sha256"])
        if not links:
            failures[pin["file"]] = "not found"
            continue
        try:
            download(links[0])
        except (OSError, pip("_internal.exceptions").PipError) as error:
            # Its text may hold an address with a password.
            status = getattr(getattr(error, "response", None), "status_code", None)
            failures[pin["file"]] = f"HTTP status {status}" if status else type(error).__name__
    return {"fetched": failures}


def search(original: Any, resolver: Any, *arguments: Any, **named: Any) -> Any:
    made["resolver"] = resolver
    made["finder"] = resolver.factory._finder
    if "fetch" in request:
        raise Stop(fetch(request["fetch"]))
    try:
        return original(resolver, *arguments, **named)
    except Exception as error:
        causes = getattr(error.__cause__, "causes", None)
        if not causes:
            raise
        raise Stop(describe_failure(list(causes))) from error


def run(original: Any, command: Any, options: Any, arguments: list[str]) -> int:
    made["session"] = command.get_default_session(options)
    try:
        original(command, options, arguments)
        report = describe_choice(made["resolver"]._result)
    except Stop as stop:
        report = stop.args[0]
    return finish(report)


def finish(report: Report) -> int:
    (folder / "report.json").write_text(json.dumps(report), encoding="utf-8")
    return 0 if "resolved" in report else 1


def main() -> int:
    command = pip("_internal.commands.download").DownloadCommand
    finder = pip("_internal.index.package_finder")
    factory = pip("_internal.resolution.resolvelib.factory")
    guest = pip("_internal.metadata").get_environment([str(installed)])
    replace(pip("_vendor.packaging.markers"), "default_environment", lambda _: dict(MARKERS))
    replace(pip("_internal.cli.cmdoptions"), "check_dist_restriction", lambda *_, **__: None)
    replace(pip("_internal.operations.prepare").RequirementPreparer, "prepare_linked_requirement", prepare)
    replace(pip("_internal.resolution.resolvelib.resolver").Resolver, "resolve", search)
    replace(finder.LinkEvaluator, "evaluate_link", note_compiled)
    replace(finder.CandidateEvaluator, "get_applicable_candidates", usable)
    replace(factory, "get_default_environment", lambda _: guest)
    replace(command, "make_resolver", lambda original, _, **named: original(**{**named, "ignore_installed": False}))
    replace(command, "run", run)

    requirements = request.get("requirements") or [pin["name"] for pin in request["fetch"]]
    # A source archive names some, and pip would run the code of a folder or of an address.
    for text in requirements:
        try:
            requirement = pip("_vendor.packaging.requirements").Requirement(text)
        except ValueError:
            return finish({"invalid": text})
        if requirement.url:
            sys.exit(f"ERROR: {text} is not from an index")
    os.chdir(folder)
    platforms = [f"manylinux_2_{minor}_riscv64" for minor in GLIBC_MINORS] + ["linux_riscv64"]
    arguments = ["download", "--no-input", "--disable-pip-version-check", "--implementation=cp"]
    arguments += [f"--python-version={PYTHON}", f"--find-links={built}", f"--dest={folder}"]
    arguments += [f"--platform={platform}" for platform in platforms]
    return int(pip("_internal.cli.main").main([*arguments, "--", *requirements]))


if __name__ == "__main__":
    sys.exit(main())
