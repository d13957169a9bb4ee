import os
import shutil
import subprocess
import sys
from pathlib import Path

import cpd_core

PIECE = """
from cpd_core.model.kernels.jit import inlined

@inlined
def piece():
    return {}
"""
WHOLE = """
from cpd_core.model.kernels.jit import lean
from cpd_core.model.kernels.piece import piece

@lean
def whole():
    return piece()

print(whole(), "cached" if whole.stats.cache_hits else "compiled")
"""


def test_a_cached_kernel_is_renewed_when_a_piece_in_another_file_changes(tmp_path):
    skipped = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(cpd_core.__file__).parent, tmp_path / "cpd_core", ignore=skipped)
    (tmp_path / "cpd_core/model/kernels/whole.py").write_text(WHOLE)
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def run(value):
        (tmp_path / "cpd_core/model/kernels/piece.py").write_text(PIECE.format(value))
        command = [sys.executable, "-B", "-c", "import cpd_core.model.kernels.whole"]
        return subprocess.check_output(command, cwd=tmp_path, env=variables, text=True).strip()

    assert [run(1), run(1), run(2)] == ["1 compiled", "1 cached", "2 compiled"]
