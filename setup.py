"""Builds the C kernels. Without a compiler the install goes on, and numpy does their work."""

from glob import glob

from setuptools import Extension, setup

kernels = Extension(
    "qfmllr.kernels._native",
    sources=["qfmllr/kernels/native.c"],
    depends=sorted(glob("qfmllr/kernels/*.h")),
    extra_compile_args=["-O3", "-g0", "-ffp-contract=fast", "-fno-math-errno"],
    optional=True,
)
setup(ext_modules=[kernels])
