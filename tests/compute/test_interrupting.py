"""Long work shows its progress, and stops when asked."""

import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import CancelledError, Future

import pytest

from pmc_markov.compute import threads
from pmc_markov.core import progress

ENDLESS = """
import signal
import pmc_markov as pmm
signal.signal(signal.SIGINT, signal.default_int_handler)
pmm.CycleModel([[k * j % 7 + 1 for k in range(8)] for j in range(8)], 99).fit(starts=10**6)
"""


@pytest.mark.slow
def test_progress_appears_and_ctrl_c_stops_a_fit():
    with subprocess.Popen(
        [sys.executable, "-I", "-c", ENDLESS], stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            assert any("Searching" in line for line in process.stderr)
            process.send_signal(signal.SIGINT)
            process.wait(60)  # the whole search would take many minutes
            assert "KeyboardInterrupt" in process.stderr.read()
        finally:
            process.kill()


def test_workers_give_up_when_their_caller_does(monkeypatch):
    monkeypatch.setenv("PMC_MARKOV_THREADS", "2")
    begun, ended = threading.Event(), Future()

    def work(chunk):
        if chunk == "fails":
            begun.wait(60)
            raise KeyboardInterrupt
        begun.set()
        try:
            ended.set_result(list(threads.in_order(time.sleep, [0.01] * 3000)))
        except CancelledError:
            ended.set_result("gave up")

    with pytest.raises(KeyboardInterrupt):
        list(threads.in_order(work, ["fails", "goes on"]))
    assert ended.result(120) == "gave up"


def test_quick_work_is_silent(capsys):
    with progress.Progress("Working") as bar:
        bar.advance()
    assert capsys.readouterr().err == ""
