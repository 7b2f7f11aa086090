import re

import pytest

from dgpfco_jax import cli


@pytest.mark.slow
def test_every_solver_is_timed_on_the_same_likelihood(capsys):
    assert cli.main(["time-solvers", "--curves", "1", "--points", "4"]) == 0
    printed = capsys.readouterr().out
    rows = re.findall(r"^(sequential|parallel|dense) +\S+ +\S+ +(\S+)$", printed, re.M)
    assert [name for name, _ in rows] == ["sequential", "parallel", "dense"]
    assert [float(loglik) for _, loglik in rows] == pytest.approx([float(rows[2][1])] * 3)
    assert "auto takes sequential" in printed


def test_a_size_that_makes_no_sense_is_named(capsys):
    assert cli.main(["time-solvers", "--points", "1"]) == 2
    assert "--points" in capsys.readouterr().err
