"""A pytest plugin that removes each safety check in turn, and lists those that no test needs.

A check is a condition, one side of an `and` or `or`, a comprehension's filter, a call made for its
effect, or a `with`. The tests first run once, to learn in which of them each check makes a
difference. Only those run without it: first the one that failed last time, then the quickest.
mutmut would run every test that enters the function, which takes hours here, and it leaves out
decorated functions.
"""

import ast
import os
import signal
import sys
import time
import tomllib
import zlib
from contextlib import nullcontext
from dataclasses import dataclass, field
from importlib.machinery import PathFinder, SourceFileLoader
from pathlib import Path

MODULES = (
    "freqctl.api.auth",
    "freqctl.api.policy",
    "freqctl.api.tokens",
    "freqctl.controller.execution.",
    "freqctl.model.rules",
)
HARMLESS = Path(__file__).with_name("mutation_harmless.toml")


@dataclass
class Check:
    name: str
    line: int
    tests: set = field(default_factory=set)  # in which it made a difference
    is_removed: bool = False

    @property
    def cache_key(self):
        return f"mutation/{zlib.crc32(self.name.encode())}"

    def condition(self, value, neutral):
        if bool(value) is neutral:
            return value
        return value if self.is_kept() else neutral

    def context(self, manager):
        return manager if self.is_kept() else nullcontext()

    def is_kept(self):
        self.tests.add(running_test)
        return not self.is_removed


CHECKS = []
running_test = None


class Rewriter(ast.NodeTransformer):
    """Routes each check of a module through its `Check`."""

    def __init__(self, module):
        self._scope = [module.rpartition(".")[2]]

    def _new(self, node, change, method, *arguments):
        code = ast.unparse(getattr(node, "original", node))
        CHECKS.append(Check(f"{'.'.join(self._scope)}: {change}: {code}", node.lineno))
        call = ast.parse(f"CHECKS[{len(CHECKS) - 1}].{method}()", mode="eval").body
        for part in ast.walk(call):
            ast.copy_location(part, node)
        call.args, call.original = list(arguments), getattr(node, "original", node)
        return call

    def _condition(self, node, neutral):
        change = "always" if neutral else "never"
        return self._new(node, change, "condition", node, ast.Constant(neutral))

    def visit(self, node):
        if isinstance(node, ast.expr):
            node.original = ast.Name(ast.unparse(node))
        return super().visit(node)

    def visit_FunctionDef(self, node):
        self._scope.append(node.name)
        self.generic_visit(node)
        self._scope.pop()
        return node

    visit_ClassDef = visit_FunctionDef

    def visit_Assert(self, node):
        return node  # these narrow types

    def visit_If(self, node):
        self.generic_visit(node)
        node.test = self._condition(node.test, False)
        return node

    visit_IfExp = visit_If

    def visit_BoolOp(self, node):
        self.generic_visit(node)
        if not isinstance(node.values[-1], ast.Constant):  # `x or 0` only gives a default
            node.values = [self._condition(v, isinstance(node.op, ast.And)) for v in node.values]
        return node

    def visit_comprehension(self, node):
        self.generic_visit(node)
        node.ifs = [self._condition(test, True) for test in node.ifs]
        return node

    def visit_withitem(self, node):
        self.generic_visit(node)
        if node.optional_vars is None:
            node.context_expr = self._new(node.context_expr, "no", "context", node.context_expr)
        return node

    def visit_Expr(self, node):
        self.generic_visit(node)
        if not isinstance(node.value, ast.Call) or ast.unparse(node).startswith("LOG."):
            return node
        return ast.If(self._new(node.value, "no", "is_kept"), [node], [])


class Importer(SourceFileLoader):
    @classmethod
    def find_spec(cls, name, path, target=None):
        if name.startswith(MODULES) and (spec := PathFinder.find_spec(name, path)):
            spec.loader = cls(name, spec.origin)
            return spec
        return None

    def exec_module(self, module):
        tree = Rewriter(self.name).visit(ast.parse(Path(self.path).read_text()))
        module.CHECKS = CHECKS
        exec(compile(ast.fix_missing_locations(tree), self.path, "exec"), vars(module))


sys.meta_path.insert(0, Importer)


def pytest_addoption(parser):
    parser.addoption("--checks", default="", help="only the checks with this text in their names")


def pytest_runtestloop(session):
    seconds = {}
    for test in session.items:
        began = time.monotonic()
        _run(test)
        seconds[test] = time.monotonic() - began
    if session.testsfailed:
        return True
    if not _pass_without(Check("nothing", 0), session.items, seconds):
        raise session.Failed("a test fails when it runs again, so it would vouch for any check")
    say = session.config.get_terminal_writer().line
    harmless = {
        n for group in tomllib.loads(HARMLESS.read_text()).values() for n in group["checks"]
    }
    chosen = [check for check in CHECKS if session.config.option.checks in check.name]
    unneeded = 0
    say(f"\nRemoving {len(chosen)} checks, one at a time")
    for check in chosen:
        failed_last = session.config.cache.get(check.cache_key, None)
        tests = sorted(check.tests - {None}, key=lambda t: (t.nodeid != failed_last, seconds[t]))
        if check.name not in harmless and _pass_without(check, tests, seconds):
            say(f"line {check.line}, {len(tests)} tests: {check.name}")
            unneeded += 1
    for name in sorted(harmless - {check.name for check in CHECKS}):
        say(f"{HARMLESS.name} names a check that is gone: {name}")
    skipped = sum(check.name in harmless for check in chosen)
    say(f"{len(chosen) - skipped - unneeded} fail a test, {unneeded} fail none, {skipped} harmless")
    session.testsfailed = unneeded
    return True


def _run(test):
    global running_test
    running_test = test
    test.ihook.pytest_runtest_protocol(item=test, nextitem=None)


def _pass_without(check, tests, seconds):
    """In a process of its own, so that nothing that goes wrong outlasts this check."""
    if pid := os.fork():
        return os.waitpid(pid, 0)[1] == 0
    status = 1
    try:
        check.is_removed = True
        for test in tests:
            for plugin in ("terminalreporter", "timeout"):
                test.config.pluginmanager.set_blocked(plugin)
            signal.alarm(round(20 + 10 * seconds[test]))  # a test that hangs has failed
            test.config.cache.set(check.cache_key, test.nodeid)
            _run(test)
            if test.session.testsfailed:
                break
        else:
            status = 0
    finally:
        os._exit(status)
