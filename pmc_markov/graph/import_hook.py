"""Running code when another module is imported, without importing it."""

import importlib.abc
import importlib.util
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class _Finder(importlib.abc.MetaPathFinder):
    """An import hook that calls `action` on the module `name` once it has run, and then leaves."""

    def __init__(self, name: str, action: Callable[[ModuleType], Any]) -> None:
        self._name, self._action = name, action
        self._asking = False

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Return the module's usual spec, with a loader that also acts; None for other modules."""
        if name != self._name or self._asking:
            return None
        self._asking = True  # the other finders must answer
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self._asking = False
        execute = spec.loader.exec_module

        def execute_then_act(module: ModuleType) -> None:
            execute(module)
            sys.meta_path.remove(self)  # only now: a module can be sought without being imported
            self._action(module)

        spec.loader.exec_module = execute_then_act
        return spec


def after_import(name: str, action: Callable[[ModuleType], Any]) -> None:
    """Call `action` on the module `name`: now if it is loaded, else once it is."""
    if name in sys.modules:
        action(sys.modules[name])
    else:
        sys.meta_path.insert(0, _Finder(name, action))
