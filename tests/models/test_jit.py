import os
import subprocess
import sys

KERNEL = """
from neurobeat_models.jit import compiled
{imports}

@compiled
def {name}(x):
    return {body}
"""
CALL = "from outer import outer; print(outer(1.0), len(outer.stats.cache_hits))"


def write_kernels(folder, added):
    (folder / "inner.py").write_text(KERNEL.format(imports="", name="inner", body=f"x + {added}"))
    (folder / "outer.py").write_text(KERNEL.format(imports="from inner import inner", name="outer", body="inner(x)"))


def run(folder, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | variables
    command = [sys.executable, "-B", "-c", CALL]
    return subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, check=True
    ).stdout.split()


def test_cached_kernel_follows_a_change_to_one_that_it_calls(tmp_path):
    write_kernels(tmp_path, 1)
    assert run(tmp_path) == ["2.0", "0"]
    write_kernels(tmp_path, 5)
    assert run(tmp_path) == ["6.0", "0"]


def test_kernels_are_cached_where_install_and_home_cannot_be_written(tmp_path):
    write_kernels(tmp_path, 1)
    blocked = tmp_path / "__pycache__"
    blocked.touch()  # A file in the folder's place stops even root.
    variables = {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked), "TMPDIR": str(tmp_path)}
    assert run(tmp_path, **variables) == ["2.0", "0"]
    assert run(tmp_path, **variables) == ["2.0", "1"]

    (folder,) = tmp_path.glob("neurobeat-kernels-*")
    folder.chmod(0o777)  # Others could now plant code there, so it must go unused.
    assert run(tmp_path, **variables) == ["2.0", "0"]
