import ast
import json
import os
import subprocess
import sys

import numba
import pytest
from numba.core import codegen

import cellwatch
from cellwatch import compiler, jit
from tests.data import ROOT


def test_the_cache_follows_code_and_data_in_subfolders(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "_PACKAGE", tmp_path)
    monkeypatch.setenv("CELLWATCH_CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "fast/charge").mkdir(parents=True)
    folders = {jit._cache_dir.__wrapped__("fast")}
    for name in ("soc.py", "prior.toml"):
        (tmp_path / "fast/charge" / name).write_text("x = 1")
        folders.add(jit._cache_dir.__wrapped__("fast"))
    assert len(folders) == 3


def test_no_kernel_argument_escapes_the_type_checker():
    arguments = [
        (path.name, node.name, ast.unparse(argument.annotation))
        for path in (ROOT / "stream").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.FunctionDef)
        and {"kernel", "entry"} & set(map(ast.unparse, node.decorator_list))
        for argument in node.args.args
    ]
    assert len(arguments) > 400
    assert not [found for found in arguments if "Any" in found[2] or found[2] == "NDArray"]


def test_the_quick_compiler_is_used_with_the_versions_that_it_lists():
    listed = numba.__version__.startswith(compiler._TESTED_WITH)
    assert ("pipeline_class" in compiler.kernel_options()) == listed


@pytest.mark.parametrize("change", ["version", "module", "class", "method"])
def test_any_other_numba_compiles_in_its_own_way(change, monkeypatch):
    monkeypatch.setattr(numba, "__version__", compiler._TESTED_WITH[0] + "0")
    match change:
        case "version":
            monkeypatch.setattr(numba, "__version__", "9.0.0")
            monkeypatch.setattr(compiler, "_kernel_compiler", lambda: pytest.fail("imported"))
        case "module":
            monkeypatch.setitem(sys.modules, "numba.core.codegen", None)
        case "class":
            monkeypatch.delattr(codegen, "JITCodeLibrary")
        case "method":
            monkeypatch.delattr(codegen.CPUCodeLibrary, "_finalize_dynamic_globals")
    assert compiler.kernel_options.__wrapped__() == {}


def test_a_fault_while_importing_shows_its_cause(tmp_path, monkeypatch):
    (tmp_path / "broken.py").write_text("import math\nmath.renamed")
    monkeypatch.setattr(cellwatch, "__path__", [*cellwatch.__path__, str(tmp_path)])
    monkeypatch.setitem(cellwatch._MODULES, "Monitor", "broken")
    with pytest.raises(ImportError, match="'math' has no attribute 'renamed'"):
        from cellwatch import Monitor  # noqa: F401


_MONITOR = """
import json
from cellwatch import Monitor, load_profile
messages = map(json.loads, open("pack.jsonl"))
print(json.dumps(Monitor(load_profile("generic-nmc")).feed(list(messages)[:20]).packs))
"""


def test_without_the_compiler_the_answers_are_the_same(tmp_path):
    def python(*words, disabled="1"):
        env = os.environ | {"NUMBA_DISABLE_JIT": disabled}
        return subprocess.check_output([sys.executable, *words], cwd=tmp_path, env=env)

    def answers(disabled):
        replay = f"-m cellwatch replay cell.jsonl pack.jsonl --no-report --out {disabled}"
        python(*replay.split(), disabled=disabled)
        files = sorted((tmp_path / disabled).glob("*.jsonl"))
        found = {f.stem: list(map(json.loads, f.read_text().splitlines())) for f in files}
        return found | {"monitor": json.loads(python("-c", _MONITOR, disabled=disabled))}

    for words in (
        "--cells 1 --hours 4 --step 30 --out cell.jsonl",
        "--packs 1 --cells-per-pack 3 --hours 12 --step 300 --out pack.jsonl",
    ):
        python("-m", "cellwatch", "simulate", *words.split())
    compiled, interpreted = answers("0"), answers("1")
    assert all(compiled[name] for name in ("estimates", "cycles", "health", "packs", "monitor"))
    assert interpreted == to_rounding(compiled)


def to_rounding(value):
    if isinstance(value, dict):
        return {key: to_rounding(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(to_rounding, value))
    return pytest.approx(value, rel=1e-3, abs=2e-5) if isinstance(value, float) else value
