"""What the import rules cannot say about the layout."""

import inspect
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
