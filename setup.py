"""Builds the C kernels. Without a compiler the install goes on, and numpy does their work."""

import os
from glob import glob
from pathlib import Path

from setuptools import Extension, setup

kernels = [
    Extension(
        f"qfmllr.kernels._{Path(source).stem}",
        sources=[source],
        depends=sorted(glob("qfmllr/kernels/c/*.h")),
        extra_compile_args=["-O3", "-g0", "-ffp-contract=fast", "-fno-math-errno"],
        optional=True,
    )
    for source in sorted(glob("qfmllr/kernels/c/*.c"))
]
setup(ext_modules=kernels, options={"build_ext": {"parallel": os.cpu_count()}})
