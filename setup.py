"""Compile the kernels, once for each instruction set. Everything else is in setup.cfg.

QPRONTO_BUILDS=avx2,portable builds only those, and QPRONTO_FLAGS adds to the compiler's flags. If
none can be built, the package installs all the same, and kernels/unbuilt.txt says why.
"""

import copy
import os
import platform
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import BaseError, CCompilerError

SOURCES = Path("torch_qpronto/kernels/cpu")
COMMON = SOURCES.with_name("common")
# Never -ffast-math: a member's NaN is its status.
FLAGS = "-std=c++17 -O2 -g0 -ffp-contract=fast -fno-math-errno -ftree-vectorize -fvisibility=hidden"
BUILDS = {"portable": ""}
if platform.machine().lower() in ("x86_64", "amd64"):
    BUILDS["avx2"] = "-mavx2 -mfma"
    BUILDS["avx512"] = "-mavx512f -mavx512dq -mavx512vl -mfma"


class BuildKernels(build_ext):
    def run(self):
        self.failures, self.parallel = [], self.parallel or True
        super().run()
        log = Path(self.get_ext_fullpath(self.extensions[0].name)).with_name("unbuilt.txt")
        log.unlink(missing_ok=True)
        if self.failures:
            log.parent.mkdir(parents=True, exist_ok=True)
            log.write_text(f"they failed to compile ({self.failures[0]})\n")

    def build_extension(self, extension):
        own = copy.copy(self)  # the builds share their sources, so each needs its own folder
        own.build_temp = os.path.join(self.build_temp, extension.name)
        try:
            build_ext.build_extension(own, extension)
        except (BaseError, CCompilerError) as error:
            self.failures.append(error)
            raise

    def get_export_symbols(self, extension):
        return []  # ctypes loads them, so they have no PyInit function


def kernels(name):
    if name not in BUILDS:
        raise SystemExit(f"QPRONTO_BUILDS names {name!r}. Choose from {', '.join(BUILDS)}.")
    extra = ["-pthread", *os.environ.get("QPRONTO_FLAGS", "").split()]
    return Extension(
        f"torch_qpronto.kernels._{name}",
        [(SOURCES / "library.cpp").as_posix()],
        depends=sorted(path.as_posix() for path in [*SOURCES.rglob("*.*"), *COMMON.rglob("*.h")]),
        include_dirs=[SOURCES.as_posix()],
        extra_compile_args=[*FLAGS.split(), *BUILDS[name].split(), *extra],
        extra_link_args=extra,
        py_limited_api=True,
        optional=True,
    )


chosen = os.environ.get("QPRONTO_BUILDS")
setup(
    ext_modules=[kernels(name) for name in (chosen.split(",") if chosen else BUILDS)],
    cmdclass={"build_ext": BuildKernels},
)
