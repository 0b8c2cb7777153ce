import configparser
import functools
import importlib.util
import linecache
import sys

import pytest

import fastbms
from fastbms.campaign.output import Output
from fastbms.plugins.versions import Identity, identity
from fastbms.results.journal import journal_path

SOURCE = """
class Base:
    offset = 0.0

class Mine(Base):
    version = 1

    def __init__(self, model, trials, amperes=0.1):
        self.amperes = amperes

    def control(self, step, mean, variance):
        return 0 * mean + self.amperes + self.offset
"""


@pytest.fixture
def define(tmp_path, monkeypatch):
    def from_a_file(text):
        path = tmp_path / f"own_{len(list(tmp_path.glob('*.py')))}.py"
        path.write_text(text)
        spec = importlib.util.spec_from_file_location(path.stem, path)
        monkeypatch.setitem(sys.modules, path.stem, module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module.Mine

    return from_a_file


def run(factory, out, trials=4, **options):
    study = {"trials": trials, "steps": 2, "estimators": [], "arms": {"a": {"controller": "mine"}}}
    return fastbms.run("paper", out, overrides=study, controllers={"mine": factory}, workers=1, **options)


def test_versioned_code_is_reused_and_extended_whatever_its_comments(define, tmp_path, capsys):
    run(define(SOURCE), tmp_path / "x.h5")
    commented = define("# a comment\nunused = 1\n" + SOURCE.replace("= amperes", "= amperes  # another"))
    run(commented, tmp_path / "x.h5")
    assert "already finished" in capsys.readouterr().err
    assert run(commented, tmp_path / "x.h5", trials=6).trials == 6
    assert "4 trials are kept" in capsys.readouterr().err


@pytest.mark.parametrize(
    "change",
    [("version = 1", "version = 2"), ("version = 1", "pass"), ("0.1", "0.2"), ("offset = 0.0", "offset = 0.1")],
)
def test_another_version_or_source_is_refused(define, tmp_path, change):
    run(define(SOURCE), tmp_path / "x.h5")
    before = (tmp_path / "x.h5").read_bytes()
    with pytest.raises(fastbms.InputError, match="code of 'mine', or its version, has changed"):
        run(define(SOURCE.replace(*change)), tmp_path / "x.h5")
    assert (tmp_path / "x.h5").read_bytes() == before


def test_values_bound_by_partial_count(define):
    one, same, other = (identity([functools.partial(define(SOURCE), amperes=each)]) for each in (0.1, 0.1, 0.2))
    assert one == same and all(one) and one.contradicts(other)


def test_a_class_in_a_notebook_is_known_by_its_methods(monkeypatch):
    def in_a_cell(text):
        name = f"<cell {hash(text)}>"
        monkeypatch.setitem(linecache.cache, name, (len(text), None, text.splitlines(True), name))
        exec(compile(text, name, "exec"), names := {"__name__": "notebook"})
        return identity([names["Mine"]])

    assert all(in_a_cell(SOURCE)) and in_a_cell(SOURCE) == in_a_cell("# moved\n" + SOURCE)
    assert in_a_cell(SOURCE).contradicts(in_a_cell(SOURCE.replace("0.1", "0.2")))


@pytest.mark.parametrize("finished", [True, False])
def test_code_without_a_version_is_computed_again(define, tmp_path, monkeypatch, finished):
    def configured(model, trials):
        (settings := configparser.ConfigParser()).read(tmp_path / "gain.ini")
        return mine(model, trials, settings.getfloat("gain", "amperes"))

    mine, out = define(SOURCE), tmp_path / "x.h5"
    (tmp_path / "gain.ini").write_text("[gain]\namperes = 0.1")
    if finished:
        run(configured, out)
    else:
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(Output, "finish", lambda self: 1 / 0)
            run(configured, out)
        assert journal_path(out).exists()
    (tmp_path / "gain.ini").write_text("[gain]\namperes = 0.2")
    assert (run(configured, out).trace("a", "current") == 0.2).all()
    assert not finished or (fastbms.load_result(tmp_path / "x.h5.previous-1").trace("a", "current") == 0.1).all()


def test_a_version_is_neither_inherited_nor_lent_to_bound_code(define):
    mine = define(SOURCE)

    class Child(mine):
        pass

    assert identity([mine]).version == "1"
    assert identity([Child]).version == identity([functools.partial(mine, amperes=dict)]).version == ""


def test_a_file_that_comes_out_the_same_is_not_kept_twice(define, tmp_path):
    for trials in (4, 4, 3, 2):
        run(define(SOURCE.replace("version = 1", "pass")), tmp_path / "x.h5", trials)
    assert [fastbms.load_result(path).trials for path in sorted(tmp_path.glob("x.h5*"))] == [2, 4, 3]


def test_a_digest_of_an_earlier_release_vouches_for_nothing():
    assert Identity.parse("0123456789abcdef") == ("", "")
