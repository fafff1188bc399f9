import subprocess
import sys

SWEEPS = """
import gc
from starveri_agent import memory

gc.disable()
memory.return_free_pages()
gc.collect()
for _ in range(10):
    memory.return_free_pages()
print(gc.collect())
"""


def test_a_sweep_leaves_no_cycle_as_an_agent_never_collects_them():
    assert subprocess.check_output([sys.executable, "-c", SWEEPS], text=True) == "0\n"
