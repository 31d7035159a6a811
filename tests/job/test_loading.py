import subprocess
import sys

SCRIPT = """
import sys
from reelwright.job.process.loading import load_compiler, load_pipeline

load_pipeline()
load_compiler()
import pyarrow, reelwright

assert reelwright.restore(*sys.argv[1:])[0].status == "restored"
assert not {"pandas", "scipy.linalg"} & set(sys.modules)
import scipy.linalg

assert pyarrow.table({"a": [3]}).to_pandas()["a"][0] == 3
"""


def test_restoring_loads_neither_pandas_nor_scipys_algebra_and_both_still_work(reel, dest):
    subprocess.run([sys.executable, "-c", SCRIPT, reel, dest], check=True)
