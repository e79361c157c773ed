"""What the kernels may import. `lint-imports` checks the order of the layers."""

import subprocess
import sys
from pathlib import Path

import jaxmeta


def test_no_kernel_imports_pandas_even_through_another_module():
    root = Path(jaxmeta.__file__).parent
    files = sorted(root.glob("*/kernel/*.py"))
    assert {path.parents[1].name for path in files} >= {"transport", "pooling"}
    modules = [".".join(path.relative_to(root.parent).with_suffix("").parts) for path in files]
    script = f"import sys; sys.modules['pandas'] = None; import {', '.join(modules)}"
    subprocess.run([sys.executable, "-c", script], check=True)
