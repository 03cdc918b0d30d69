"""The rules of docs/contributing.md that a program can check."""

import ast
import doctest
import inspect
import json
import re
import subprocess
import sys
import tomllib
from collections import defaultdict
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

import det

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "src" / "det"
NAMESPACES = ["datasets", "get", "metrics", "pl", "pp", "tl"]

# A part may import only from itself and from the rows below its own.
LAYERS = [
    {"__main__"},
    {"_cli"},
    {"pl"},
    {"tl", "metrics"},
    {"get"},
    {"pp"},
    {"_jobs"},
    {"io"},
    {"_adata", "datasets"},
    {"core"},
]
CORE_LAYERS = [
    {"stack", "cohort", "atlas", "image"},
    {"register"},
    {"pair"},
    {"result"},
    {"stats", "transfer"},
    {"verdict"},
    {"search"},
    {"deform"},
    {"similarity"},
    {"algorithm"},
    {"warp"},
    {"level", "freedom", "landmarks", "hints", "series_hints"},
    {"transform"},
    {"geometry"},
    {"runtime"},
]
LOADED_ON_USE = {"dask", "distributed", "matplotlib", "pynndescent", "scanpy", "spatialdata", "squidpy"}
EXTRAS = ("atlas", "czi", "distributed", "lif", "nd2", "slides", "vendor")
# Not imported here: a user's session goes on in the first two, and tifffile and openslide-python load the others.
COMPANIONS = {"scanpy", "squidpy", "imagecodecs", "openslide-bin"}


def imports(path):
    """The absolute name of everything that a file imports, anywhere in it."""
    package = path.relative_to(PACKAGE.parent).parent.parts
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else ()
            module = node.module.split(".") if node.module else ()
            yield from ([*base, *module, alias.name] for alias in node.names)


def imports_of(part):
    files = [PACKAGE / f"{part}.py"] if (PACKAGE / f"{part}.py").is_file() else (PACKAGE / part).rglob("*.py")
    return [(path.relative_to(PACKAGE), name) for path in files for name in imports(path)]


def modules_after(statements):
    script = f"import sys; {statements}; print(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", script], text=True).split())


def public_functions():
    found = {"register": det.register}
    for namespace in NAMESPACES:
        module = getattr(det, namespace)
        found |= {f"{namespace}.{name}": getattr(module, name) for name in module.__all__}
    return found


FUNCTIONS = public_functions()


def test_every_part_has_a_layer():
    parts = {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")}
    assert parts - {"__init__"} == set().union(*LAYERS)


@pytest.mark.parametrize(("row", "part"), [(row, part) for row, parts in enumerate(LAYERS) for part in sorted(parts)])
def test_imports_point_one_way(row, part):
    allowed = {part}.union(*LAYERS[row + 1 :])
    own = [(path, name[1]) for path, name in imports_of(part) if name[0] == "det" and len(name) > 1]
    assert [(path, other) for path, other in own if other not in allowed] == []


@pytest.mark.parametrize("row", range(len(CORE_LAYERS)), ids=lambda row: min(CORE_LAYERS[row]))
def test_the_cores_imports_point_one_way(row):
    allowed = set().union(*CORE_LAYERS[row:])
    found = [
        (path.as_posix(), name[2])
        for path, name in imports_of("core")
        if path.parts[1].removesuffix(".py") in CORE_LAYERS[row] and name[:2] == ["det", "core"]
    ]
    assert found
    # The method warp_image, of a transform and of its inverse, imports the resampler when it is called.
    late = {("core/transform/__init__.py", "warp"), ("core/transform/chain.py", "warp")}
    assert {each for each in found if each[1] not in allowed} <= late


def test_the_core_has_few_files_at_its_top_and_every_part_has_a_layer():
    assert len(list((PACKAGE / "core").glob("*.py"))) <= 12
    parts = {path.relative_to(PACKAGE / "core").parts[0].removesuffix(".py") for path in PACKAGE.glob("core/**/*.py")}
    assert parts - {"__init__"} <= set().union(*CORE_LAYERS)


def test_no_class_has_a_namesake():
    places = defaultdict(list)
    for path in PACKAGE.rglob("*.py"):
        for name in re.findall(r"^class (\w+)", path.read_text(encoding="utf-8"), re.M):
            places[name].append(path.relative_to(PACKAGE).parts[0])
    assert "Transform" in places
    assert {name: parts for name, parts in places.items() if len(parts) > 1} == {}


def test_the_core_knows_only_arrays():
    found = imports_of("core")
    assert any(name[0] == "numpy" for _, name in found)
    banned = {"anndata", "pandas", "scanpy", "squidpy", "spatialdata", "matplotlib"}
    # A bare `import det` would reach every layer.
    assert [(path, name) for path, name in found if name[0] in banned or name == ["det"]] == []


def test_importing_det_loads_no_numerical_library():
    assert not modules_after("import det") & (LOADED_ON_USE | {"anndata", "numba", "pandas", "scipy", "sklearn"})


def test_reaching_align_loads_only_what_it_needs():
    added = modules_after("import det; det.tl.align") - modules_after("import anndata")
    assert "numba" in added
    assert not added & LOADED_ON_USE


def test_the_dependencies_are_what_is_imported():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]

    def names(requirements):
        return {re.match(r"[\w.-]+", each)[0].lower().replace("_", "-") for each in requirements}

    extras = [each for name in EXTRAS for each in project["optional-dependencies"][name]]
    imported = {name[0] for path in PACKAGE.rglob("*.py") for name in imports(path)}
    providers = packages_distributions()
    used = set().union(*(names(providers[name]) for name in imported - sys.stdlib_module_names - {"det"}))
    assert used | COMPANIONS == names(project["dependencies"] + extras)
    assert all(">=" in each and "<" not in each for each in project["dependencies"])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_docstring_covers_every_argument_the_result_and_an_example(name):
    function = FUNCTIONS[name]
    text = inspect.getdoc(function)
    described = re.search(r"^Parameters\n-+\n(.*?)\n\n\w+\n-+\n", text, re.M | re.S)
    listed = re.findall(r"\w+", " ".join(re.findall(r"^\S.*", described[1], re.M))) if described else []
    assert sorted(listed) == sorted(inspect.signature(function).parameters)
    if inspect.signature(function).return_annotation is not float:  # a score's summary says what it returns
        assert "\nReturns\n---" in text

    examples = [each for each in doctest.DocTestParser().get_examples(text) if f"det.{name}(" in each.source]
    if not name.startswith("datasets."):  # those would download, and tests/datasets runs them
        examples = [each for each in examples if not each.options.get(doctest.SKIP)]
    assert examples


@pytest.mark.parametrize("name", FUNCTIONS)
def test_data_is_positional_and_options_are_keywords(name):
    parameters = inspect.signature(FUNCTIONS[name]).parameters.values()
    positional = [each for each in parameters if each.kind is not each.KEYWORD_ONLY]
    assert all(each.kind is each.POSITIONAL_OR_KEYWORD for each in positional)
    optional_data = {"adata_tgt", "atlas", "path", "label_key", "n_cells", "source_features", "target_features"}
    assert {each.name for each in positional if each.default is not each.empty} <= optional_data
    required = {each.name for each in parameters if each.kind is each.KEYWORD_ONLY and each.default is each.empty}
    assert required == ({"groupby"} if name == "tl.compare" else set())


def test_the_manual_lists_the_whole_interface():
    listed = re.findall(r"^   ([\w.]+)$", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), re.M)
    assert set(listed) == set(FUNCTIONS) | set(det.__all__) - set(NAMESPACES)


@pytest.mark.parametrize("path", sorted((ROOT / "tutorials").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_tutorial_is_stored_without_outputs(path):
    assert not any(cell.get("outputs") for cell in json.loads(path.read_text(encoding="utf-8"))["cells"])
