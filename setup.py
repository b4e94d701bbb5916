"""Builds the C kernels. Without a compiler the install goes on, and numpy does their work."""

import os
import sys
import sysconfig
from glob import glob
from pathlib import Path

from setuptools import Extension, setup

# The kernels use only Python's stable ABI, which has had buffers since 3.11. So one wheel serves
# 3.11 and all later versions. A build in place keeps the file names of its own Python, because
# an older build under those names would be imported first.
stable_abi = sys.version_info >= (3, 11) and not sysconfig.get_config_var("Py_GIL_DISABLED")
abi3_wheel = stable_abi and "bdist_wheel" in sys.argv

flags = ["-O3", "-g0", "-ffp-contract=fast", "-fno-math-errno"]
flags.append("-Werror=implicit-function-declaration")  # as for a call outside the stable ABI
kernels = [
    Extension(
        f"qfmllr.kernels._{Path(source).stem}",
        sources=[source],
        depends=sorted(glob("qfmllr/kernels/c/*.h")),
        extra_compile_args=flags,
        define_macros=[("Py_LIMITED_API", "0x030B0000")] if stable_abi else [],
        py_limited_api=abi3_wheel,
        optional=True,
    )
    for source in sorted(glob("qfmllr/kernels/c/*.c"))
]
options = {"build_ext": {"parallel": os.cpu_count()}}
if abi3_wheel:
    options["bdist_wheel"] = {"py_limited_api": "cp311"}
setup(ext_modules=kernels, options=options)
