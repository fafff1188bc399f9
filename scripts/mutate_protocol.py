"""Takes each check out of the protocol in turn, and fails unless the protocol's tests then fail.

    python -m scripts.mutate_protocol

A check is a rejection, one of the conditions that lead to it, a call of a function that only
rejects, or a value that a MAC or the digest covers.
"""

import ast
import copy
import os
import sys
from collections.abc import Iterator
from importlib.machinery import SourceFileLoader
from pathlib import Path

import pytest
import scapy.layers.inet6  # noqa: F401  each run would take a second to import it

ROOT = Path(__file__).resolve().parents[1]
AGENT = ROOT / "node_agent" / "starveri_agent"
FILES = [*sorted((AGENT / "protocol").glob("*.py")), AGENT / "node.py"]
# The quickest to fail come first.
TESTS = ["golden_packets", "probes", "rejections", "checks", "any_input"]
CHECKING_CALLS = ("_require_", "check_header", "admit")
COVERING_FUNCTIONS = ("checkpoint_mac", "_source_mac", "_digest")


def rejects(statement):
    return isinstance(statement, ast.Raise) and "RejectedError" in ast.unparse(statement)


def mutations(node):
    """Each a description, and what to put in the node's place."""
    if rejects(node):
        yield f"without `{ast.unparse(node)}`", ast.Pass()
    elif isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):
        if any(name in ast.unparse(node.value.func) for name in CHECKING_CALLS):
            yield f"without `{ast.unparse(node)}`", ast.Pass()
    elif isinstance(node, ast.If) and rejects(node.body[-1]) and isinstance(node.test, ast.BoolOp):
        for index, condition in enumerate(node.test.values):
            changed = copy.deepcopy(node)
            changed.test.values[index] = ast.Constant(isinstance(node.test.op, ast.And))
            yield f"without `{ast.unparse(condition)}`", changed
    elif isinstance(node, ast.FunctionDef) and node.name in COVERING_FUNCTIONS:
        blanks = {"int": "0", "bytes": "b''", "Stamp": "0, b''"}
        for argument in node.args.args:
            if blank := blanks.get(ast.unparse(argument.annotation)):
                changed = copy.deepcopy(node)
                changed.body.insert(0, ast.parse(f"{argument.arg} = {blank}").body[0])
                yield f"{node.name} not covering {argument.arg}", changed


class Replacer(ast.NodeTransformer):
    def __init__(self, old, new):
        self.place, self.new = (type(old), old.lineno, old.col_offset), new

    def visit(self, node):
        place = type(node), getattr(node, "lineno", 0), getattr(node, "col_offset", 0)
        return self.new if place == self.place else self.generic_visit(node)


def mutants(path) -> Iterator[tuple[str, str]]:
    source = path.read_text()
    for node in ast.walk(ast.parse(source)):
        for description, new in mutations(node):
            tree = Replacer(node, new).visit(ast.parse(source))
            yield f"{path.name}:{node.lineno} {description}", ast.unparse(tree)


def status_of_tests(path=None, source=None):
    """pytest's, in a child that imports `source` in place of that file."""
    sys.stdout.flush()
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    usual = SourceFileLoader.get_code
    SourceFileLoader.get_code = lambda loader, name: (
        compile(source, path, "exec") if Path(loader.path) == path else usual(loader, name)
    )
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    files = [str(ROOT / "tests" / "agent" / "protocol" / f"test_{name}.py") for name in TESTS]
    return os._exit(pytest.main(["-xq", "--tb=no", "-p", "no:cacheprovider", *files]))


def main():
    if status_of_tests() != pytest.ExitCode.OK:
        sys.exit("The protocol's tests fail with every check in place.")
    tried, unnoticed = 0, []
    for path in FILES:
        for description, source in mutants(path):
            tried += 1
            if status_of_tests(path, source) != pytest.ExitCode.TESTS_FAILED:
                unnoticed.append(description)
                print(f"no test fails: {description}")
    print(f"{tried - len(unnoticed)} of {tried} missing checks made a test fail.")
    return 1 if unnoticed else 0


if __name__ == "__main__":
    sys.exit(main())
