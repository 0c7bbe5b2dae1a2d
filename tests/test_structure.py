"""Rules of the source that no linter checks."""

import ast
from pathlib import Path

SOURCE = Path(__file__).parents[1] / "glmact"
#: argparse and sys have no public names for these.
STANDARD = {"_ArgumentGroup", "_getframe"}


def foreign_private_names(path):
    """Return the private attributes that a file reads from other objects and does not define."""
    defined, read = set(), set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.FunctionDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[1] != "_":
            if isinstance(node.ctx, ast.Store):
                defined.add(node.attr)
            elif ast.unparse(node.value) not in ("self", "cls", "super()"):
                read.add(node.attr)
    return read - defined - STANDARD


def test_no_file_reads_the_private_state_of_another():
    paths = [path for path in SOURCE.rglob("*.py") if path.name != "adapter.py"]
    found = {str(path.relative_to(SOURCE)): foreign_private_names(path) for path in paths}
    assert {name: names for name, names in found.items() if names} == {}
