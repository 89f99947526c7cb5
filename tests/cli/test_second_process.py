"""The report that a second process makes."""

import os
from contextlib import closing

import pytest
from made_up_fits import zoo_fit

from bayesjm.cli import reporter


@pytest.fixture
def child(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    reporter.start(None)
    with closing(reporter._waiting[0].stdout):
        yield reporter._waiting[0]
    reporter.dismiss()


def test_the_second_process_makes_the_same_report(child, monkeypatch):
    fit = zoo_fit("baseline_alone")
    expected = reporter._report(fit)
    monkeypatch.setattr(reporter, "_report", None)
    assert reporter.begin(fit)() == expected and child.wait() == 0


def test_without_it_the_report_is_made_here(child, monkeypatch):
    child.kill()
    child.wait()
    monkeypatch.setattr(reporter, "_report", lambda fit: ("page", "verdict"))
    assert reporter.begin(zoo_fit("baseline_alone"))() == ("page", "verdict")


def test_one_core_means_one_process():
    reporter.start(1)
    assert not reporter._waiting
