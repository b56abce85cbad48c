"""The short scripts run, and print what they are about."""

import pytensor
import pytest

from examples import change_point, strategies, verbagg


@pytest.mark.parametrize(
    ("script", "printed"),
    [(verbagg, "sigma[shout]"), (change_point, "before 1985"), (strategies, "dropped")],
)
def test_script(script, printed, capsys):
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        script.main(draws=20)
    assert printed in capsys.readouterr().out
