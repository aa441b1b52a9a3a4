"""A real outlet. Both sides run in processes of their own, with LSL confined to loopback before it loads."""

import os
import re
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from doa_torch import load_model
from tests.support import DOA_TORCH, command, patient, wait_for

pytestmark = pytest.mark.slow

LOOPBACK = """
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
Interfaces = {127.0.0.1}
MachineAddresses = {127.0.0.1}
AddressesOverride = {127.0.0.1}
[lab]
KnownPeers = {127.0.0.1}
[log]
level = -3
"""
OUTLET = """
import sys, time, numpy, pylsl
eeg, info = numpy.load(sys.argv[1]), pylsl.StreamInfo("theatre 1", "EEG", 2, 125, "float32", "")
info.set_channel_labels(["O1", "Fp1"]), info.set_channel_units("millivolts")
outlet = pylsl.StreamOutlet(info)
outlet.wait_for_consumers(100), time.sleep(0.5)
start = pylsl.local_clock()
for at in range(0, len(eeg), 25):
    time.sleep(0.2 if at >= 125 * 20 else 0.005)
    outlet.push_chunk([[0, value / 1000] for value in eeg[at : at + 25]], start + (at + 24) / 125)
"""
MISSTATED = """
import time, numpy, pylsl
outlet = pylsl.StreamOutlet(pylsl.StreamInfo("hasty", "EEG", 1, 250, "float32", ""))
start = time.monotonic()
for number in range(3000):
    time.sleep(max(0, start + number / 25 - time.monotonic()))
    outlet.push_chunk(numpy.random.normal(0, 10, (5, 1)).tolist())
"""


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    config = tmp_path_factory.mktemp("lsl") / "lsl_api.cfg"
    config.write_text(LOOPBACK)
    return os.environ | {"LSLAPICFG": str(config)}


@pytest.fixture(scope="module")
def troubled(tmp_path_factory, environment):
    """A monitor whose sender stalls, goes on, dies and comes back."""
    tmp_path = tmp_path_factory.mktemp("troubled")
    eeg = patient(duration_s=1800)[0].data[0, 125 * 700 : 125 * 800].numpy()
    log = tmp_path / "log.csv"
    started = []
    np.save(tmp_path / "eeg.npy", eeg)

    def start(*words, **options):
        started.append(subprocess.Popen(words, env=environment, text=True, **options))
        return started[-1]

    def last_quality():
        return log.read_text().splitlines()[-1].split(",")[3] if log.exists() and log.stat().st_size else None

    def seconds_until(quality):
        began = time.monotonic()
        wait_for(lambda: last_quality() == quality, 60)
        return time.monotonic() - began

    try:
        outlet = start(sys.executable, "-c", OUTLET, tmp_path / "eeg.npy")
        monitor = start(*DOA_TORCH, "monitor", "--lsl", "theatre 1", "--out", log, stdout=subprocess.PIPE)
        wait_for(lambda: last_quality() and len(log.read_text().splitlines()) > 21)
        outlet.send_signal(signal.SIGSTOP)
        stall_s = seconds_until("missing")
        outlet.send_signal(signal.SIGCONT)
        seconds_until("ok")
        outlet.kill()
        loss_s = seconds_until("missing")
        start(sys.executable, "-c", OUTLET, tmp_path / "eeg.npy")
        seconds_until("ok")
        monitor.send_signal(signal.SIGINT)
        shown = monitor.communicate(timeout=30)[0]
    finally:
        for process in started:
            process.kill()
    return SimpleNamespace(
        eeg=eeg, rows=pd.read_csv(log), shown=shown, code=monitor.returncode, stall_s=stall_s, loss_s=loss_s
    )


def test_a_stall_shows_within_three_seconds(troubled):
    assert troubled.stall_s < 3


def test_a_disconnection_shows_within_three_seconds(troubled):
    assert troubled.loss_s < 3


def test_the_monitor_survives_both_and_ends_cleanly(troubled):
    assert troubled.code == 0


def test_the_display_names_the_stream_and_its_loss(troubled):
    assert "theatre 1: Fp1" in troubled.shown
    assert "SIGNAL LOST" in troubled.shown


def test_the_log_has_a_whole_row_for_every_second(troubled):
    assert troubled.rows.time_s.tolist() == list(range(1, len(troubled.rows) + 1))
    assert troubled.rows.alarm.notna().all()


def test_live_readings_equal_those_of_predict(troubled):
    expected = load_model().predict(troubled.eeg, 125)["index"]
    np.testing.assert_allclose(troubled.rows["index"][:20], expected[:20], atol=0.05)


def test_a_sender_that_misstates_its_rate(environment):
    with subprocess.Popen([sys.executable, "-c", MISSTATED], env=environment) as outlet:
        try:
            done = command("monitor", "--lsl", "hasty", env=environment)
        finally:
            outlet.kill()
    assert done.returncode == 1
    assert " ok" not in done.stdout
    assert int(re.search(r"--sfreq (\d+)", done.stderr)[1]) == pytest.approx(125, rel=0.04)


def test_an_absent_stream(environment):
    done = command("monitor", "--lsl", "nobody", "--wait-s", 0.3, env=environment)
    assert done.returncode == 1
    assert "No LSL stream named 'nobody'" in done.stderr
    assert "Traceback" not in done.stderr
