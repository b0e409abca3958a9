"""The code that a worker gets by importing some modules, found without importing anything."""

import dis
import functools
import importlib.util
import sys
import types
from collections.abc import Iterable, Iterator
from importlib.machinery import ExtensionFileLoader, ModuleSpec, PathFinder

from deeptail_storage.fingerprint import file_fingerprint

OUR_PACKAGES = ("deeptail", "deeptail_estimators", "deeptail_storage")
# Known by name alone, so that upgrading one does not end a run.
_LIBRARIES = {
    *sys.stdlib_module_names,
    *OUR_PACKAGES,
    *("__main__", "numpy", "scipy", "numba", "llvmlite", "pandas", "xarray", "pyarrow", "matplotlib"),
}
_IMPORT = dis.opmap["IMPORT_NAME"]


def is_ours(module: str | None) -> bool:
    """Whether a module is in one of deeptail's packages."""
    return str(module).partition(".")[0] in OUR_PACKAGES


class Modules:
    """Finds and reads the files of modules, each once. What this process imported earlier may be out of date."""

    def __init__(self) -> None:
        self.spec = functools.cache(self._spec)
        self._read = functools.cache(self._content)

    def reached_from(self, names: Iterable[str]) -> dict[str, types.CodeType | str | None]:
        """By name, the compiled code or fingerprint of these modules, and of all that they import in turn.

        Imports within functions are followed in the packages of `names` only. In others they are mostly optional.
        """
        waiting, found = list(names), dict[str, types.CodeType | str | None]()
        packages = {name.partition(".")[0] for name in waiting}
        while waiting:
            if (name := waiting.pop()) in found or (spec := self.spec(name)) is None:
                continue
            found[name] = content = self._read(name)
            waiting.append(name.rpartition(".")[0])
            if isinstance(content, types.CodeType):
                waiting += imports(content, spec.parent, nested=name.partition(".")[0] in packages)
        return found

    def below(self, name: str, attributes: Iterable[str]) -> Iterator[str]:
        """The submodules that some code may reach as ``package.sub.function``."""
        for attribute in attributes:
            if self.spec(child := f"{name}.{attribute}"):
                yield child
                yield from self.below(child, attributes)

    def _spec(self, name: str) -> ModuleSpec | None:
        if not name or name.partition(".")[0] in _LIBRARIES:
            return None
        parent, _, last = name.rpartition(".")
        try:
            if not parent:
                return importlib.util.find_spec(name)
            folders = (above := self.spec(parent)) and above.submodule_search_locations
            # By its last part, since the finder would look for the parent of a namespace among the imported.
            if not folders or (spec := PathFinder.find_spec(last, list(folders))) is None:
                return None
            if spec.origin is not None:
                return PathFinder.find_spec(name, list(folders))
            namespace = ModuleSpec(name, None, is_package=True)
            namespace.submodule_search_locations = list(spec.submodule_search_locations or ())
            return namespace
        except (ImportError, ValueError):
            return None

    def _content(self, name: str) -> types.CodeType | str | None:
        spec = self.spec(name)
        assert spec is not None
        try:
            if isinstance(spec.loader, ExtensionFileLoader):
                return file_fingerprint(spec.loader.path)
            return spec.loader.get_code(name) if hasattr(spec.loader, "get_code") else None  # type: ignore[union-attr]
        except (ImportError, OSError, SyntaxError):
            return None  # no worker can import it either


def imports(code: types.CodeType, package: str | None, *, nested: bool = True) -> Iterator[str]:
    """The names in the import statements of some code. Those after ``from ... import`` need not be modules."""
    if _IMPORT in code.co_code[::2]:
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opcode == _IMPORT:
                try:
                    name = importlib.util.resolve_name("." * level.argval + step.argval, package)
                except ImportError:
                    continue
                yield from (name, *(f"{name}.{member}" for member in members.argval or ()))
    for constant in code.co_consts if nested else ():
        if isinstance(constant, types.CodeType):
            yield from imports(constant, package)
