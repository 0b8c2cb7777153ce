"""The manual against the code."""

import ast
import functools
import inspect
import re

import pytest

import fastbms
from fastbms.cli import main
from fastbms.scenario.sources import BUILT_IN
from fastbms.settings import Settings
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
API = (ROOT / "docs" / "api.md").read_text()
SIGNATURES = dict(re.findall(r"^([\w.]+)\((.*?)\)$", "".join(re.findall(r"```text\n(.*?)```", API, re.S)), re.S | re.M))
ATTRIBUTES = {
    name: re.findall(r"`(\w+)`", listed)
    for name, listed in re.findall(r"^\| `(\w+)` \| (.*?) \|", API.partition("## Attributes")[2], re.M)
}


def named(name):
    return functools.reduce(getattr, name.split("."), fastbms)


def members(kind):
    """Those of its instances too."""
    assigned = re.findall(r"self\.([a-z]\w*)(?:: [^=]+)? = ", inspect.getsource(kind))
    annotated = [name for each in kind.__mro__ for name in inspect.get_annotations(each)]
    return {name for name in (*dir(kind), *assigned, *annotated) if name[0] != "_" and name not in dir(tuple)}


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_documented_signature_is_the_real_one(name):
    real = inspect.signature(named(name)).parameters.values()
    public = [each.replace(annotation=each.empty) for each in real if each.name != "self" and each.name[0] != "_"]
    written = ast.parse(f"def f({SIGNATURES[name]}): ...").body[0].args
    assert f"({ast.unparse(written)})" == str(inspect.Signature(public))


def test_every_public_name_is_in_the_reference():
    others = {"__version__", "InputError", "RunError"}
    assert {name.partition(".")[0] for name in [*SIGNATURES, *ATTRIBUTES]} | others == set(fastbms.__all__)
    assert all(name in API and named(name) for name in others)


@pytest.mark.parametrize(
    "name", sorted({name.partition(".")[0] for name in [*SIGNATURES, *ATTRIBUTES] if name[0].isupper()})
)
def test_the_members_of_a_class_are_those_listed(name):
    listed = {
        *ATTRIBUTES.get(name, ()),
        *(each.partition(".")[2] for each in SIGNATURES if each.startswith(f"{name}.")),
    }
    if name == "Scenario":  # it has internal ones too
        assert listed < members(fastbms.Scenario)
    else:
        assert listed == members(named(name))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", re.sub(r"```.*?```", "", page.read_text(), flags=re.S), re.M)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{path}#{anchor}"


def test_the_readme_leads_to_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT).as_posix()})" not in readme] == []


def test_every_command_built_in_and_key_is_mentioned():
    scenarios, manual = (ROOT / "docs" / "scenarios.md").read_text(), "".join(page.read_text() for page in PAGES)
    assert [name for name in main.commands if f"fastbms {name}" not in manual] == []
    assert [name for name in BUILT_IN if f"`{name}`" not in scenarios or name not in main.help] == []
    assert [name for name in Settings.model_fields if not re.search(rf"[`\[]{name}\b", scenarios)] == []
