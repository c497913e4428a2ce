import os
import subprocess
import sys

from klspec.solvers.newton import readiness

SCRIPT = """
import klspec
from klspec.solvers.newton import kernel, readiness
problem = klspec.Problem([[9, 9], [2, 6]], [9, 5], [1, 1])
klspec.solve(problem, klspec.Lagrangian(1)), klspec.path(problem, [1, 10])
assert klspec.solve_batch(problem.matrix, [[9, 5], [0, 0]], [1, 1], klspec.Lagrangian(1)).reasons == ["ok", "dead"]
print(len(kernel.fit.signatures), readiness.kernel_repays(1), readiness.kernel_repays(10**5))
"""


def test_a_kernel_on_disk_is_loaded_only_once_the_work_repays_that(monkeypatch):
    monkeypatch.setattr(readiness, "_fits_asked", 0.0)
    monkeypatch.setattr(readiness, "_is_loaded", lambda: False)
    monkeypatch.setattr(readiness, "_is_on_disk", lambda: True)
    assert not readiness.kernel_repays(61, rays=25)
    assert readiness.kernel_repays(61, rays=2000)


def test_a_new_installation_compiles_only_once_the_work_repays_it(tmp_path):
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert subprocess.check_output([sys.executable, "-c", SCRIPT], env=settings, text=True) == "0 False True\n"
