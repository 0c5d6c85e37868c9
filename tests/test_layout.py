"""What the import rules cannot say about the layout."""

import ast
import inspect
import re
from collections import Counter
from pathlib import Path
from typing import Any

import pmc_markov as pmm
from tests.test_contract import public_members


def test_no_folder_is_a_heap():
    folders = {path.parent for path in Path(pmm.__path__[0]).rglob("*.py")}
    sizes = {folder: sum(path.is_file() for path in folder.iterdir()) for folder in folders}
    assert len(sizes) > 20 and [folder for folder in sizes if sizes[folder] > 16] == []


def test_editors_know_every_public_type():
    """Only `*args` and `**kwargs`, which are handed on to another function, may be anything."""
    vague = [
        f"{name}: {argument}"
        for name, member in public_members().items()
        if inspect.isfunction(member)
        for argument, kind in member.__annotations__.items()
        if kind is Any and f"*{argument}:" not in str(inspect.signature(member))
    ]
    assert vague == []


def definitions():
    for path in Path(pmm.__path__[0]).rglob("*.py"):
        yield from (
            x for x in ast.walk(ast.parse(path.read_text())) if hasattr(x, "decorator_list")
        )


def test_a_class_name_has_one_meaning():
    names = Counter(x.name.lstrip("_") for x in definitions() if isinstance(x, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_a_docstring_does_not_lean_on_its_name():
    leaning = re.compile(r"(That|Those|The same)\b")
    assert [x.name for x in definitions() if leaning.match(ast.get_docstring(x) or "")] == []


def test_private_access_is_rare_and_has_its_reason():
    text = "".join(path.read_text() for path in Path(pmm.__path__[0]).rglob("*.py"))
    assert text.count("noqa: SLF001") == text.count("noqa: SLF001 (") <= 12


def test_a_public_function_says_what_it_returns():
    silent = [
        name
        for name, member in public_members().items()
        if inspect.isfunction(member)
        and not name.startswith("ParticleNUTS.")  # PyMC calls these
        and member.__annotations__.get("return") is not None
        and "Returns\n-------" not in inspect.getdoc(member)
    ]
    assert silent == []
