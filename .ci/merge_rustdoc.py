"""Merge the rustdoc JSON of a workspace's crates into that of one crate, with a module for each.

cargo-semver-checks cannot follow a re-export or an alias into another crate. It takes an item that
moved for missing, and checks nothing of it. Within one crate it follows both.

Usage: merge_rustdoc.py CRATE.json... >MERGED.json
"""

import gc
import json
import sys
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

Json = dict[str, Any]

# The format in which ID_FIELDS was looked up. A field that is missed would point at a wrong item.
FORMAT_VERSION = 57
ID_FIELDS = {"id", "parent", "items", "fields", "variants", "tuple", "impls", "implementations"}

# The tool checks only the items that have the crate id of the root.
LOCAL, FOREIGN = 0, 1
ROOT = 0


def renumber(value: Any, new_id: Callable[[int], int], field: str = "") -> Any:
    """Copy a part of an item with new ids."""
    if isinstance(value, dict):
        return {key: renumber(inner, new_id, key) for key, inner in value.items()}
    if isinstance(value, list):
        return [renumber(inner, new_id, field) for inner in value]
    if isinstance(value, int) and field in ID_FIELDS:
        return new_id(value)
    return value


def full_name(summary: Json) -> tuple[str, ...]:
    """The kind and the path of definition, which are the same in every crate that mentions an item."""
    return (summary["kind"], *summary["path"])


def drop_blanket_impls(crate: Json) -> None:
    """Drop the copies of impls such as `impl<T> Any for T` that rustdoc lists under every type.

    They are most of the JSON, and follow from the impls that remain.
    """
    index = crate["index"]
    copies = {item["id"] for item in index.values() if item["inner"].get("impl", {}).get("blanket_impl")}
    for copy in copies:
        del index[str(copy)]
    for item in index.values():
        for inner in item["inner"].values():
            for field in ("impls", "implementations"):
                if isinstance(inner, dict) and field in inner:
                    inner[field] = [impl for impl in inner[field] if impl not in copies]


class Workspace:
    """The crates of one revision, and one numbering for all their items."""

    def __init__(self, crates: list[Json]) -> None:
        self.crates = {crate["index"][str(crate["root"])]["name"]: crate for crate in crates}
        self.definitions = {
            full_name(summary): (name, old)
            for name, crate in self.crates.items()
            for old, summary in crate["paths"].items()
            if summary["crate_id"] == LOCAL
        }
        self.ids: dict[Hashable, int] = {"root": ROOT}

    def new_id(self, name: str, old: int | str) -> int:
        """The merged id of what the crate `name` calls `old`."""
        key: Hashable = (name, str(old))
        summary = self.crates[name]["paths"].get(str(old))
        if summary and summary["crate_id"] != LOCAL:
            key = self.definitions.get(full_name(summary), full_name(summary))
        return self.ids.setdefault(key, len(self.ids))

    def require_target(self, name: str, use: Json) -> None:
        """Refuse a re-export from the workspace that leads nowhere, as its item would go unchecked."""
        summary = self.crates[name]["paths"].get(str(use["id"]))
        if summary and summary["path"][0] in self.crates and full_name(summary) not in self.definitions:
            sys.exit(f"{name} re-exports {use['source']}, whose definition was not found")

    def add_crate(self, name: str, index: dict[int, Json], paths: dict[int, Json]) -> None:
        """Add a crate's items to `index`, and the paths that it mentions to `paths`."""
        crate = self.crates[name]
        for old, item in crate["index"].items():
            if "use" in item["inner"] and item["visibility"] == "public":
                self.require_target(name, item["inner"]["use"])
            # The links of the documentation hold ids too, but nothing checks them.
            item = renumber(item | {"docs": None, "links": {}}, lambda old: self.new_id(name, old))
            item["crate_id"] = LOCAL if item["crate_id"] == LOCAL else FOREIGN
            if "module" in item["inner"]:
                item["inner"]["module"]["is_crate"] = False
            index[self.new_id(name, old)] = item
        for old, summary in crate["paths"].items():
            crate_id = LOCAL if full_name(summary) in self.definitions else FOREIGN
            paths[self.new_id(name, old)] = summary | {"crate_id": crate_id}

    def merge(self) -> Json:
        """One crate named `workspace`. A crate that has gone shows as a module that has gone."""
        modules = [self.new_id(name, crate["root"]) for name, crate in self.crates.items()]
        first = next(iter(self.crates.values()))
        root = first["index"][str(first["root"])] | {
            "id": ROOT,
            "name": "workspace",
            "span": None,
            "docs": None,
            "links": {},
            "attrs": [],
            "deprecation": None,
            "inner": {"module": {"is_crate": True, "items": modules, "is_stripped": False}},
        }
        index = {ROOT: root}
        paths = {ROOT: {"crate_id": LOCAL, "path": ["workspace"], "kind": "module"}}
        for name in self.crates:
            self.add_crate(name, index, paths)
        return first | {"root": ROOT, "index": index, "paths": paths, "external_crates": {}}


def main() -> None:
    # JSON has no cycles, and looking for them would take half of the time.
    gc.disable()
    crates = [json.loads(Path(file).read_bytes()) for file in sys.argv[1:]]
    if not crates:
        sys.exit(__doc__)
    for crate in crates:
        if crate["format_version"] != FORMAT_VERSION:
            sys.exit(
                f"rustdoc wrote format {crate['format_version']}, not {FORMAT_VERSION}: "
                "compare ID_FIELDS with that version of the crate rustdoc-types, then raise FORMAT_VERSION"
            )
        drop_blanket_impls(crate)
    print(json.dumps(Workspace(crates).merge()))


if __name__ == "__main__":
    main()
