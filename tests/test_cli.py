import pytest

from largeopt.cli import main


def test_demo(capsys):
    assert main(["demo", "--side", "40"]) == 0
    printed = capsys.readouterr().out
    assert "1,600 unknowns" in printed
    assert "outcome: converged" in printed


def test_a_bad_argument_is_named(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["demo", "--side", "0"])
    assert "--side: expected a positive integer" in capsys.readouterr().err
