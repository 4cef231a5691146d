"""The project's own rules: the direction of imports, the public names, and what is generated from the code."""

import ast
import dataclasses
import doctest
import importlib
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from aslflow.cli.parser import build_parser
from aslflow.doubts import FLAGS
from aslflow.settings import BOTH_LEVELS, GROUP_ONLY, Settings
from aslflow.simulate import simulate
from tests.support import EXAMPLES, ROOT, load

SOURCES = sorted((ROOT / "aslflow").rglob("*.py"))
# A module may import only from its own line and those above it.
LAYERS = [
    "errors doubts references model_table environment settings record threads helper_process",
    "methods",
    "bids",
    "anatomy planning",
    "reports simulate",
    "interfaces",
    "workflows",
    "execution",
    "cli __main__",
]
RANK = {name: rank for rank, line in enumerate(LAYERS) for name in line.split()} | {"__init__": 0}


def imports(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from (f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".") for alias in node.names)


def test_imports_point_one_way():
    for file in SOURCES:
        own = file.relative_to(ROOT / "aslflow").parts[0].removesuffix(".py")
        for library, part, *_ in (f"{name}.".split(".") for name in imports(file)):
            assert library != "aslflow" or RANK.get(part, 0) <= RANK[own], f"{file} imports {part}"
            assert library != "nipype" or RANK[own] >= RANK["interfaces"], f"{file} imports Nipype"
            assert library != "ants" or file.name == "engine.py", f"{file} imports ANTs"
            assert own != "methods" or library not in ("nibabel", "bids", "pathlib", "os"), f"{file} touches files"


def test_the_simulator_shares_no_formula_with_the_methods():
    assert not [
        name for file in (ROOT / "aslflow/simulate").glob("*.py") for name in imports(file) if "methods" in name
    ]


@pytest.mark.parametrize("file", [file for file in SOURCES if ">>>" in file.read_text()], ids=lambda file: file.stem)
def test_the_examples_in_docstrings(file):
    results = doctest.testmod(importlib.import_module(".".join(file.relative_to(ROOT).with_suffix("").parts)))
    assert results.attempted and not results.failed


def test_released_names_stay():
    """Add to `released.json` with each release; never take from it."""
    released = json.loads((ROOT / "tests/data/released.json").read_text())
    assert set(released.pop("flags")) <= set(build_parser()._option_string_actions)
    for path, names in released.items():
        module, _, interface = path.partition(":")
        found = importlib.import_module(module)
        specs = (
            [getattr(getattr(found, interface), kind)() for kind in ("input_spec", "output_spec")] if interface else []
        )
        assert set(names) <= ({name for spec in specs for name in spec.copyable_trait_names()} or set(found.__all__))


def test_help_imports_nothing_heavy():
    script = "import sys, aslflow.cli; print({'numpy', 'nipype'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"


def test_the_boutiques_descriptor_is_the_parsers_and_is_valid():
    def printed(*command):
        return subprocess.run(command, capture_output=True, text=True, cwd=ROOT).stdout

    assert printed(sys.executable, "scripts/boutiques_descriptor.py") == (ROOT / "boutiques.json").read_text()
    assert printed(Path(sys.executable).with_name("bosh"), "validate", "boutiques.json") == "OK\n"


@pytest.mark.parametrize("name", ["steady-state", "wong"])
def test_the_examples_are_what_the_simulator_makes(tmp_path, name):
    for file in simulate(name, tmp_path).glob("sub-01/*/*_asl.nii.gz"):
        assert np.allclose(load(file), load(EXAMPLES / name / file.relative_to(tmp_path)), atol=0.11)


def test_the_manual_names_every_option_and_flag_and_links_to_what_exists():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    text = "".join(page.read_text() for page in pages)
    options = [
        action.option_strings[-1 if action.option_strings[0][1] != "-" else 0]
        for action in build_parser()._actions
        if action.option_strings
    ]
    assert not [name for name in (*options, *FLAGS) if f"`{name}" not in text]
    links = [(page, link) for page in pages for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())]
    assert links and not [link for page, link in links if not (page.parent / link).exists()]


def test_the_picture_of_the_workflow_is_the_codes():
    drawn = subprocess.run([sys.executable, ROOT / "scripts/draw_workflow.py"], capture_output=True, text=True).stdout
    assert f"```mermaid\n{drawn}```" in (ROOT / "docs/architecture.md").read_text()


def test_the_help_gives_each_option_the_level_that_obeys_it():
    settings = {field.name for field in dataclasses.fields(Settings)}
    titles = {action.dest: group.title for group in build_parser()._action_groups for action in group._group_actions}
    for name in settings:
        level = "group level" if name in GROUP_ONLY else "both levels" if name in BOTH_LEVELS else "participant level"
        assert titles[name].endswith(f"({level})"), name
