"""Long waits say what they are for. No test here depends on how fast the machine is."""

import logging
import os
import threading

import numpy as np
import pymc as pm
import pytest

import pymc_miis as miis
from pymc_miis import activity
from pymc_miis.steps import base
from pymc_miis.sweep.run import Run
from tests.helpers import sample


def narrated(marks, end):
    """Return the (time, line) that come of some marks, by time."""
    narration, lines = activity.Narration(0.0), []
    for now in np.arange(0, end, 0.5):
        for mark in marks.get(now, ()):
            narration.hear(mark, now)
        lines += [(now, text)] if (text := narration.line(now)) else []
    return lines


def test_short_waits_are_silent():
    assert not narrated({0: ["1 a"], 1: ["1 "], 50: ["1 b"], 51: ["1 "]}, 100)


def test_short_stages_of_one_long_wait_are_not():
    assert narrated({0: ["1 a"], 1: ["1 b"], 2: ["1 "]}, 9) == [(1.5, "MIIS: b...")]


def test_a_long_stage_is_named_once_for_all_chains_and_then_ever_less_often():
    lines = narrated({0: ["background waiting", "1 a", "2 a"], 40: ["1 ", "2 "]}, 45)
    assert lines == [
        (1.5, "MIIS: a..."),
        (11.5, "MIIS: still a (12 s)..."),
        (31.5, "MIIS: still a (32 s)..."),
        (40, "MIIS: waiting..."),
    ]


@pytest.fixture
def hold(monkeypatch, tmp_path):
    """Return a function that makes a method last until the reporter has said something."""
    logging.getLogger("pymc").setLevel(logging.INFO)
    monkeypatch.setattr(activity, "_PATIENCE", 0.0)

    def line(self, now, original=activity.Narration.line):
        with (tmp_path / "said").open("a") as said:
            said.write(text := original(self, now) or "")
        return text

    def until_said(owner, name, words):
        original = getattr(owner, name)

        def held(*arguments):
            for _ in range(600):
                if words in (tmp_path / "said").read_text():
                    break
                threading.Event().wait(0.1)
            return original(*arguments)

        monkeypatch.setattr(owner, name, held)

    (tmp_path / "said").touch()
    monkeypatch.setattr(activity.Narration, "line", line)
    return until_said


def model():
    with pm.Model() as built:
        pm.Normal("x")
    return built


def test_making_a_step_says_what_it_does_and_leaves_nothing_behind(hold, capsys):
    hold(base, "Sampler", "structure")
    with model():
        threads = threading.active_count()
        miis.MIISGibbs()
    assert "MIIS: looking for structure in the model..." in capsys.readouterr().err
    assert threading.active_count() <= threads


@pytest.mark.parametrize("cores", [1, 2])
def test_pymcs_own_wait_and_the_chains_are_shown(hold, capsys, cores):
    hold(Run, "_jitter", "bulk")
    with model():
        step = miis.MIISGibbs()
        hold(base.MIISStep, "_adopt", "waiting for PyMC")
        sample(step, 5, tune=5, cores=cores, progressbar=True, mp_ctx="fork")
    said = "".join(capsys.readouterr())
    assert "waiting for PyMC" in said and "finding the bulk of the posterior" in said
    base.waiting._stop()
    assert not os.path.exists(step._board)


@pytest.mark.parametrize("way", ["step", "quiet", "progressbar", "logger"])
def test_quiet_is_respected(monkeypatch, way):
    logging.getLogger("pymc").setLevel(logging.WARNING if way == "logger" else logging.INFO)
    monkeypatch.setattr(activity, "Reporter", pytest.fail)
    with model(), miis.default_step(quiet=way == "step"):
        idata = sample(None, 5, tune=5, progressbar=way != "progressbar", quiet=way == "quiet")
    assert idata["posterior"].sizes["draw"] == 5
