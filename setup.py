"""Build the compiled extensions. The metadata is in pyproject.toml."""

import sysconfig
from glob import glob

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# The kernel is built once for any processor and, on x86-64, once more for each wider instruction
# set. The package imports the widest build that the processor can run.
WIDER = {
    "pln_cl._kernel.sampling_avx2": ["-mavx2", "-mfma"],
    "pln_cl._kernel.sampling_avx512": ["-mavx2", "-mfma", "-mavx512f", "-mavx512dq"],
}
HEADERS = ["pln_cl/_sampling.pyx", *glob("pln_cl/_kernel/*.h"), *glob("pln_cl/_kernel/*.px[di]")]


class BuildExt(build_ext):
    """Choose the flags, and the builds, that this compiler understands."""

    def build_extensions(self):
        if self.compiler.compiler_type != "msvc":
            for extension in self.extensions:
                flags = ["-O3", "-g0", "-fno-math-errno", "-fno-wrapv", "-funroll-loops"]
                extension.extra_compile_args = flags + WIDER.get(extension.name, [])
        super().build_extensions()


names = ["pln_cl._sampling", "pln_cl._kernel.covering"]
if sysconfig.get_platform().endswith("x86_64"):
    names += WIDER

setup(
    ext_modules=cythonize(
        [
            Extension(
                name,
                [name.replace(".", "/") + ".pyx"],
                include_dirs=["pln_cl/_kernel"],
                depends=HEADERS,
                optional=name in WIDER,
            )
            for name in names
        ],
        build_dir="build/cython",
        compiler_directives={
            "language_level": 3,
            "boundscheck": False,
            "wraparound": False,
            "initializedcheck": False,
            "cdivision": True,
        },
    ),
    cmdclass={"build_ext": BuildExt},
    # With setuptools' default editable install, a clone named pln_cl would hide the package from
    # a script in the folder above it.
    options={"build_ext": {"parallel": 2}, "editable_wheel": {"mode": "compat"}},
)
