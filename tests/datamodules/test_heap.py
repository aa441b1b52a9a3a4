import platform
import subprocess
import sys

import pytest

KEEP_A_LITTLE_OF_EACH = """
import re
from pathlib import Path
from doa_torch.datamodules.cluster import Cluster

def resident_mb():
    return int(re.search(r"VmRSS:\\s*(\\d+)", Path("/proc/self/status").read_text())[1]) / 1024

def work(_):
    blocks = [b"x" * 100_000 for _ in range(4000)]  # each too small for a mapping of its own
    return blocks[99::100]

cluster, before = Cluster(), resident_mb()
kept = cluster.share(work, [0], "Working")
print(resident_mb() - before)
"""


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the holes are glibc's")
def test_what_a_recording_frees_goes_back_to_the_system():
    done = subprocess.run([sys.executable, "-c", KEEP_A_LITTLE_OF_EACH], capture_output=True, check=True)
    assert float(done.stdout) < 100  # of 400 MB, 4 are kept
