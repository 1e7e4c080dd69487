"""Where progress lines go. Each test has its own process, since pytest installs handlers."""

import re

import pytest

from tests.support.processes import python

IMPORTS = "import logging, sys; from fenics_ldt.support import progress; logger = logging.getLogger('fenics_ldt')"


def test_importing_leaves_the_logger_alone():
    assert python("-c", f"{IMPORTS}; print(logger.handlers, logger.level)").stdout == "[] 0\n"


@pytest.mark.parametrize(
    ("set_up", "out", "err"),
    [
        ("pass", "", r"\d\d:\d\d:\d\d fenics_ldt: solved\n"),
        ("logging.basicConfig(stream=sys.stdout)", "INFO:fenics_ldt:solved\n", ""),
        ("logger.addHandler(logging.StreamHandler(sys.stdout))", "solved\n", ""),
        ("logger.setLevel(logging.WARNING)", "", ""),
    ],
)
def test_a_line_appears_once_where_the_application_wants_it(set_up, out, err):
    result = python("-c", f"{IMPORTS}; {set_up}; progress.set_progress('log'); progress.report('solved')")
    assert result.stdout == out
    assert re.fullmatch(err, result.stderr)
