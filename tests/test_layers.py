import ast
import graphlib

from tests.helpers import ROOT

# Each may import only from the rows below its own, in functions and for type checks too.
LAYERS = [
    {"__main__", "__init__"},
    {"cli"},
    {"api", "live"},
    {"studies", "figures"},
    {"campaign", "identify"},
    {"engine", "results"},
    {"plugins"},
    {"control", "scenario"},
    {"estimators", "qp"},
    {"plant", "sensors", "duty", "metrics", "tables"},
    {"parts"},
    {"battery", "mixture"},
    {"records", "protocols", "noise", "signals"},
    {"settings", "compiled"},
    {"arrays", "errors", "locks", "stopwatch", "threads", "version"},
]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    depth = {name: index for index, row in enumerate(LAYERS) for name in row}
    upward = [
        (str(path.relative_to(ROOT)), name)
        for path in (ROOT / "fastbms").rglob("*.py")
        for own in [path.relative_to(ROOT / "fastbms").parts[0].removesuffix(".py")]
        for name in imported(path)
        if name.startswith("fastbms.") and (other := name.split(".")[1]) != own and depth[other] <= depth[own]
    ]
    assert upward == []


def test_no_files_import_each_other_in_a_circle():
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "fastbms").rglob("*.py")}
    uses = {
        module: {each for name in imported(path) for each in (name, name.rpartition(".")[0]) if each in paths}
        for module, path in paths.items()
    }
    assert len(list(graphlib.TopologicalSorter(uses).static_order())) == len(paths)


def test_clusters_know_only_of_tasks():
    used = {name for path in (ROOT / "fastbms/campaign/clusters").glob("*.py") for name in imported(path)}
    assert {name.split(".")[2] for name in used if name.startswith("fastbms.campaign.")} == {"clusters", "task"}
