"""Programs written against the released names, arguments, flags and import paths keep working."""

import importlib
import inspect
import json
import subprocess
import sys
from functools import reduce
from pathlib import Path

import pytest

import glmact as ga
from glmact._moved import MOVED

RELEASED = json.loads((Path(__file__).parent / "reference/released_api.json").read_text("utf-8"))


def accepts(function, released):
    """Whether every call that fitted the released arguments still binds, and to the same names."""
    signature = inspect.signature(function)
    now = [p for p in signature.parameters.values() if p.name not in ("self", "cls")]
    names = [name.rstrip("=") for name in released if name != "*"]
    positional = [p.name for p in now if p.kind <= p.POSITIONAL_OR_KEYWORD]
    required = {
        p.name
        for p in now
        if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    }
    count = released.index("*")
    keeps_order = positional[:count] == names[:count]
    return keeps_order and set(names) <= set(signature.parameters) and required <= set(released)


def test_names_and_their_arguments():
    for key, released in RELEASED["names"].items():
        module, _, name = key.partition(":")
        value = reduce(getattr, name.split("."), importlib.import_module(module))
        assert released is None or accepts(value, released), key


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_flags(cli, command):
    text = cli(command, "--help")[1]
    assert [flag for flag in RELEASED["flags"][command] if flag not in text] == []


def test_earlier_import_paths():
    for old, new in MOVED.items():
        present = importlib.import_module(f"glmact.{new}")
        assert reduce(getattr, old.split(".")[:3], ga)
        assert importlib.import_module(f"glmact.{old}") is present


def test_the_help_loads_no_numerical_library():
    code = (
        "import sys, contextlib, glmact.cli\n"
        "with contextlib.suppress(SystemExit): glmact.cli.main(['--help'])\n"
        "sys.exit('numpy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0
