import platform
import subprocess
import sys

import pytest

FAULTS = """
import resource
import numpy as np
from lensing_core.compute.memory import reusing_arrays_of

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(20):
        np.ones(40 * 2**20, np.uint8)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

with reusing_arrays_of(40 * 2**20):
    faults()
    inside = faults()
print(inside, faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="It sets options of GNU's allocator.")
def test_large_arrays_reuse_their_pages_inside_the_block_alone():
    inside, after = map(int, subprocess.check_output([sys.executable, "-c", FAULTS]).split())
    assert inside < after / 10
