"""Build the compiled extensions. The metadata is in pyproject.toml."""

import os
import subprocess
import sysconfig
from glob import glob

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# The kernel is built once for any processor and, on x86-64, once more for each wider instruction
# set. The package imports the widest build that the processor can run.
WIDER = {
    "pln_cl._kernel.sampling_avx2": ["avx2", "fma"],
    "pln_cl._kernel.sampling_avx512": ["avx2", "fma", "avx512f", "avx512dq"],
}
HEADERS = ["pln_cl/_sampling.pyx", *glob("pln_cl/_kernel/*.h"), *glob("pln_cl/_kernel/*.px[di]")]

# The kernel's loops are vectors already: the compiler's own attempts only lengthen the build.
FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-wrapv", "-fno-tree-vectorize"]


class BuildExt(build_ext):
    """Choose the flags and the builds for this compiler, and run them side by side."""

    def build_extensions(self):
        # A wheel may go to any machine, and gets every build. An editable install stays here.
        if self.editable_mode:
            self.extensions = [e for e in self.extensions if self.runs_here(WIDER.get(e.name, []))]
        for extension in self.extensions:
            extension.optional = extension.name in WIDER  # cythonize does not keep this
        if self.compiler.compiler_type != "msvc":
            for extension in self.extensions:
                features = WIDER.get(extension.name, [])
                extension.extra_compile_args = FLAGS + [f"-m{name}" for name in features]
        # Set here, as an editable install resets the command's options.
        self.parallel = self.parallel or os.cpu_count()
        super().build_extensions()

    def runs_here(self, features):
        """Return whether this processor has the features, or True if the compiler cannot tell."""
        command = [*getattr(self.compiler, "compiler", ["cc"]), "-march=native", "-dM", "-E", "-"]
        try:
            macros = subprocess.check_output(command, input="", text=True, stderr=subprocess.STDOUT)
        except (OSError, subprocess.CalledProcessError):
            return True
        return all(f"__{name.upper()}__" in macros for name in features)


names = ["pln_cl._sampling", "pln_cl._kernel.covering", "pln_cl._kernel.text"]
if sysconfig.get_platform().endswith("x86_64"):
    names[1:1] = WIDER  # the short builds go last

setup(
    ext_modules=cythonize(
        [
            Extension(
                name,
                [name.replace(".", "/") + ".pyx"],
                include_dirs=["pln_cl/_kernel"],
                depends=HEADERS,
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
            # Neither is used, and each adds much to the C that is compiled.
            "binding": False,
            "auto_pickle": False,
        },
    ),
    cmdclass={"build_ext": BuildExt},
    # With setuptools' default editable install, a clone named pln_cl would hide the package from
    # a script in the folder above it.
    options={"editable_wheel": {"mode": "compat"}},
)
