"""Compile every module that has a .pxd file beside it.

With LSM_CHECKED set, compile only those that have hooks (lsm/base/hooks.pxd), with the hooks on.
"""

import os
import re
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

if sys.byteorder != "little" or sys.maxsize < 2**32 or os.name != "posix":
    sys.exit("snaplsm needs a 64-bit little-endian Linux or macOS")

sources = [
    header.with_suffix(".py")
    for package in ("wal", "sstable", "compaction", "lsm")
    for header in sorted(Path(package).rglob("*.pxd"))
    if header.with_suffix(".py").exists()
]
if is_checked := "LSM_CHECKED" in os.environ:
    hooked = re.compile(r"cimports\.lsm\.(base\.hooks|disk\.board) ")
    sources = [source for source in sources if hooked.search(source.read_text())]
jobs = os.cpu_count() or 1

if __name__ == "__main__":
    setup(
        ext_modules=cythonize(
            [
                Extension(
                    ".".join(source.with_suffix("").parts),
                    [str(source)],
                    extra_compile_args=[
                        *(["-O0", "-DLSM_CHECKED"] if is_checked else ["-O3"]),
                        "-fno-plt",  # one jump less in each call to the interpreter
                        "-g0",
                        "-fno-strict-aliasing",
                        "-Wno-unused-function",
                        "-Wno-sign-compare",
                        "-Wno-array-bounds",  # in Cython's comparisons with None
                    ],
                )
                for source in sources
            ],
            build_dir="build/cython",
            nthreads=jobs,
            compiler_directives={
                "language_level": 3,
                "auto_pickle": False,
                "binding": False,  # plain method descriptors are the cheapest to call
                "cdivision": True,
                "infer_types": True,  # or a C integer that meets arithmetic becomes an object
                "embedsignature": True,
                "embedsignature.format": "clinic",
            },
        ),
        options={"build_ext": {"parallel": jobs}},
    )
