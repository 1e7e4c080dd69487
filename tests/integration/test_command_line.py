import json
import warnings

import pytest

import fenics_ldt as ldt
from fenics_ldt.cli import main, split_arguments
from tests.support.approx import approx
from tests.support.processes import python


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A working folder with the starter model sde.py."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("warnings.showwarning", None)  # The command replaces it.
    assert main(["example", "sde"]) == 0
    return tmp_path


def test_help_does_not_import_firedrake():
    result = python("-X", "importtime", "-m", "fenics_ldt", "--help")
    assert "estimate" in result.stdout
    assert "firedrake" not in result.stderr and "petsc4py" not in result.stderr


def test_petsc_options_are_set_apart():
    own, petsc = split_arguments(["estimate", "-log_view", "m.py", "--z", "-1e-3", "2", "-ldt_x", "-2", "--quiet"])
    assert petsc == ["-log_view", "-ldt_x", "-2"]
    assert [word.strip() for word in own] == ["estimate", "m.py", "--z", "-1e-3", "2", "--quiet"]


def test_several_thresholds_give_a_table(folder, capsys):
    assert main(["estimate", "sde.py", "--z", "3", "-1.5", "--out", "out"]) == 0
    assert len((folder / "out" / "sweep.csv").read_text().splitlines()) == 3
    capsys.readouterr()
    assert main(["show", "out", "--eps", "1e-3"]) == 0
    assert "e-2005 at eps = 0.001" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["estimate", "none.py", "--z", "3"], 2, "no file"),
        (["estimate", "broken.py", "--z", "3"], 2, "NameError"),
        (["estimate", "utf-16.py", "--z", "3"], 2, "UTF-16"),
        (["estimate", "utf-16-be.py", "--z", "3"], 2, "UTF-16"),
        (["estimate", "cp1252.py", "--z", "3"], 2, "save it as UTF-8"),
        (["estimate", "empty.py", "--z", "3"], 2, "must define `model`"),
        (["estimate", "sde.py", "--z", "3", "--eps", "-1"], 2, "`eps`"),
        (["estimate", "sde.py", "--z", "3", "--out", "sde.py"], 2, "`output`"),
        (["estimate", "sde.py", "--z", "3", "--max-iterations", "1"], 3, "No instanton"),
        (["show", "sde.py"], 2, "not an HDF5 file"),
        (["example", "kdv", "--out", "sde.py"], 2, "left alone"),
    ],
)
def test_exit_codes(folder, capsys, arguments, code, message):
    (folder / "broken.py").write_text("model = oops")
    (folder / "empty.py").write_text("")
    for encoding in ("utf-16", "utf-16-be", "cp1252"):
        (folder / f"{encoding}.py").write_text("model = 1\n\n\nname = 'température'", encoding)
    assert main(arguments) == code
    assert message in capsys.readouterr().err


def test_probability(folder, capsys):
    assert main(["probability", "sde.py", "--z", "3", "--eps", "0.5", "--tolerance", "0.05", "--out", "out"]) == 0
    printed = capsys.readouterr().out
    assert main(["show", "out"]) == 0
    assert capsys.readouterr().out.strip() in printed
    assert main(["show", "out", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["probability"] == approx(8.6e-6, rel=0.1)
    assert main(["show", "out", "--eps", "1"]) == 2
    assert main(["probability", "sde.py", "--z", "3", "--tolerance", "2"]) == 2
    capsys.readouterr()
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        assert main(["probability", "sde.py", "--z", "3", "--tolerance", "0.001", "--max-solves", "2000"]) == 6
    assert "raise `max_solves`" in capsys.readouterr().err


def test_heat_example_runs(folder):
    assert main(["example", "heat"]) == 0
    assert main(["estimate", "heat.py", "--z", "1", "--eps", "0.1", "--out", "o", "--paraview"]) == 0
    assert ldt.load("o/estimate.h5").rate > 0 and (folder / "o" / "estimate.pvd").exists()


def test_doctor(capsys):
    assert main(["doctor"]) == 0
    report = capsys.readouterr().out
    assert all(word in report for word in ("firedrake", "slepc4py", "MPI", "mumps", "device cuda"))


def test_the_steady_starter(folder, capsys):
    assert main(["example", "steady"]) == 0
    assert main(["estimate", "steady.py", "--z", "4", "--check", "--out", "out"]) == 0
    assert "sampling   ok" in capsys.readouterr().out
    main(["show", "out", "--json"])
    assert json.loads(capsys.readouterr().out)["probabilities"][0]["places"][0]["point"] == approx([0.5, 0.5])
    assert main(["design", "steady.py", "--z", "4", "--probability", "1e-6", "--out", "best"]) == 0
    assert ldt.load(folder / "best" / "estimate.h5").probability() == approx(1e-6, rel=0.02)


def test_the_taped_starter(folder):
    assert main(["example", "taped"]) == main(["estimate", "taped.py", "--z", "3", "--out", "out", "--paraview"]) == 0
    assert (
        1e-5 < ldt.load(folder / "out" / "estimate.h5").probability() < 2e-4
    )  # The demo samples 7e-5 on a finer mesh.


def test_frequencies(folder, capsys):
    assert main(["example", "switch"]) == main(["transition", "switch.py", "--eps", "0.05"]) == 0
    assert "mean time is 97861" in capsys.readouterr().out
    assert main(["crossings", "switch.py", "--z", "-0.5", "--eps", "0.05"]) == 0
    assert "0.281" in capsys.readouterr().out
    assert main(["transition", "sde.py"]) == 2
    assert "must define `towards`" in capsys.readouterr().err


@pytest.mark.filterwarnings("always::fenics_ldt.AccuracyWarning")
def test_a_check_that_objects_has_its_own_code(folder, capsys):
    assert main(["estimate", "sde.py", "--z", "1", "--eps", "1", "--check"]) == 6
    assert "warning: Do not trust" in capsys.readouterr().err
