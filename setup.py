"""Compile the C kernels once into a static library, and link every Cython module against it.

docs/platforms.md describes the switches.
"""

import gc
import os
import re
import subprocess
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from functools import cache
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

PACKAGE = Path("src/ringpass")
KERNELS = PACKAGE / "csrc"
INCLUDE_DIRS = [str(PACKAGE / "include"), str(KERNELS)]

STRICT = os.environ.get("RINGPASS_WERROR") == "1"
CHECKED = os.environ.get("RINGPASS_CHECKED") == "1"
ABI3 = os.environ.get("RINGPASS_ABI3") == "1" and not sysconfig.get_config_var("Py_GIL_DISABLED")
TUNE_ALL = os.environ.get("RINGPASS_TUNE_ALL") == "1"
BUILD = "build" + "/checked" * CHECKED + "/abi3" * ABI3 + "/tuned" * TUNE_ALL
SANITIZERS = (
    ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
    if CHECKED
    else []
)

DIRECTIVES = {
    "language_level": 3,
    "boundscheck": CHECKED,
    "initializedcheck": CHECKED,
    "show_performance_hints": not CHECKED,
    "wraparound": False,
    "cdivision": True,
    "autotestdict": False,
    "freethreading_compatible": True,
}
# Cython modules that hold no loop over nodes or states.
WRAPPERS = {"_cyutility", "_engine", "_kernels", "_runtime", "capi"}
# Those of them that a call of a few microseconds passes through.
HOT_WRAPPERS = {"_common/_runtime", "_dense/_kernels"}
# These passes take a quarter of GCC's time, and do nothing for our loops.
SPARED = "tree-vrp thread-jumps gcse tree-tail-merge crossjumping ipa-icf "
SPARED_IN_KERNELS = SPARED + "tree-pre code-hoisting rerun-cse-after-loop tree-bit-ccp"
SPARED_IN_MODULES = SPARED + (
    "schedule-insns2 ipa-cp inline-functions inline-functions-called-once partial-inlining"
)
# Every back end finishes a Gaussian precision with the scalar kernels, and AVX-512 leaves a few
# cuts of a sparse ring to the four lanes of AVX2.
BORROWED = {"gaussian_scalar", "sparse_avx2"}


def idle_backends() -> set[str]:
    """The back ends that this processor will not choose, and that are not worth optimising here."""
    cpu = Path("/proc/cpuinfo")
    if TUNE_ALL or not cpu.exists():
        return set()
    features = set(cpu.read_text("utf-8").split())
    if {"avx2", "fma"} <= features:
        return {"scalar", "avx2" if "avx512vl" in features else "avx512"}
    return {"scalar"} if "asimd" in features else set()


IDLE = idle_backends()


def backend_of(source: Path) -> str:
    return source.stem.rpartition("_")[2]


def is_idle(source: Path) -> bool:
    return backend_of(source) in IDLE and source.stem not in BORROWED


def without(passes: str, gcc: bool) -> list[str]:
    return [f"-fno-{name}" for name in passes.split() if gcc]


def optimisation(source: Path, gcc: bool) -> list[str]:
    if CHECKED:
        # Python's own flags make signed overflow wrap, which would hide it from the sanitizer.
        return ["-O1", "-g1", "-fno-wrapv"]
    if is_idle(source):
        # Below -O2, GCC would leave the upper lanes dirty, which slows the caller's SSE code.
        clean_up = ["-mvzeroupper"] if "avx" in source.stem else []
        return ["-Og", "-g0", "-DRP_COMPACT", "-DRP_IDLE", *clean_up]
    if source.stem == "dynamics_doubled":  # its time goes into calls of four small functions
        return ["-O1", "-g0", "-DRP_COMPACT"]
    return ["-O2", "-g0", "-falign-loops=64", *without(SPARED_IN_KERNELS, gcc)]


def kernel_flags(source: Path, msvc: bool, gcc: bool) -> list[str]:
    """GCC and Clang take their instruction set from a pragma in the file; MSVC needs a flag."""
    if msvc:
        arch = {"avx2": ["/arch:AVX2"], "avx512": ["/arch:AVX512"]}.get(backend_of(source))
        # Optimising at link time, as setuptools asks, can move AVX code into baseline functions.
        return ["/std:c11", "/O2", "/GL-", *(arch or []), *(["/W3", "/WX"] if STRICT else [])]
    flags = ["-std=c11", "-fvisibility=hidden", "-fno-math-errno", *optimisation(source, gcc)]
    if STRICT:
        flags += ["-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Wvla", "-Werror"]
    if "avx512" in IDLE:
        flags += ["-DRP_WITHOUT_AVX512"]
    return flags + SANITIZERS


def module_flags(source: Path, msvc: bool, gcc: bool) -> list[str]:
    flags = ["-DPy_LIMITED_API=0x030B0000"] if ABI3 else []
    if msvc:
        return flags
    if CHECKED or f"{source.parent.name}/{source.stem}" in HOT_WRAPPERS:
        flags += ["-O1"]
    elif source.stem in WRAPPERS:
        flags += ["-Og"]
    else:
        flags += ["-O2", *without(SPARED_IN_MODULES, gcc)]
    return [*flags, "-g0", "-Wno-all", *SANITIZERS]


def is_gcc(command: list[str]) -> bool:
    said = subprocess.run([*command, "--version"], capture_output=True).stdout
    return b"Free Software Foundation" in said


@cache
def included_by(source: Path) -> set[Path]:
    names = set(re.findall(r'"([\w./]+\.h)"', source.read_text("utf-8")))
    folders = source.parent, *map(Path, INCLUDE_DIRS)
    paths = (folder / name for folder in folders for name in names)
    return {path.resolve() for path in paths if path.exists()}


def with_headers(source: Path, found: set[Path]) -> set[Path]:
    """A C file and the project's headers that it includes, directly or not."""
    found.add(source)
    for header in included_by(source) - found:
        with_headers(header, found)
    return found


def longest_first(source: Path) -> tuple[bool, int]:
    size = sum(path.stat().st_size for path in with_headers(source, set()))
    return is_idle(source), -size


class BuildWithKernels(build_ext):
    def build_extensions(self) -> None:
        msvc = self.compiler.compiler_type == "msvc"
        if msvc and not self.compiler.initialized:
            self.compiler.initialize()
        gcc = not msvc and is_gcc(self.compiler.compiler_so)
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            kernels = [
                pool.submit(self.compile, source, kernel_flags(source, msvc, gcc))
                for source in sorted(KERNELS.rglob("*.c"), key=longest_first)
                if not (is_idle(source) and backend_of(source) == "avx512")
            ]
            # Cython translates while the kernels compile.
            modules = {
                name: pool.submit(self.compile, source, module_flags(source, msvc, gcc))
                for name, source in self.translate().items()
            }
        objects = sorted(kernel.result() for kernel in kernels)
        library = self.compiler.library_filename("ringpass", output_dir=self.build_temp)
        # Updating an archive goes by base name, and several objects share theirs.
        Path(library).unlink(missing_ok=True)
        self.compiler.create_static_lib(objects, "ringpass", output_dir=self.build_temp)
        for extension in self.extensions:
            # Only linking is left, and it is all that a change to a kernel repeats.
            own = modules[extension.name].result()
            linked = copy(extension)
            linked.sources, linked.extra_objects = [], [own, library]
            linked.depends = [own, *objects]
            if not msvc:
                linked.libraries, linked.extra_link_args = ["m"], SANITIZERS
            self.build_extension(linked)

    def translate(self) -> dict[str, Path]:
        """The C file of each module."""
        gc.disable()  # collecting would take a fifth of Cython's time
        translated = cythonize(
            [Extension(module.name, list(module.sources)) for module in self.extensions],
            build_dir=f"{BUILD}/cython",
            include_path=["src"],
            compiler_directives=DIRECTIVES,
            shared_utility_qualified_name="ringpass._cyutility",
        )
        gc.enable()
        return {module.name: Path(module.sources[0]) for module in translated}

    def compile(self, source: Path, flags: list[str]) -> str:
        (target,) = self.compiler.object_filenames([str(source)], output_dir=self.build_temp)
        newest = max(path.stat().st_mtime for path in with_headers(source, set()))
        if self.force or not os.path.exists(target) or os.path.getmtime(target) < newest:
            self.compiler.compile(
                [str(source)], self.build_temp, include_dirs=INCLUDE_DIRS, extra_postargs=flags
            )
        return target


def extension(source: Path) -> Extension:
    name = ".".join(source.relative_to("src").with_suffix("").parts)
    return Extension(name, [source.as_posix()], py_limited_api=ABI3)


# Cython generates this module. It holds the memoryview support that each would otherwise compile.
shared = extension(PACKAGE / "_cyutility.c")

setup(
    ext_modules=[shared, *map(extension, sorted(PACKAGE.rglob("*.pyx")))],
    cmdclass={"build_ext": BuildWithKernels},
    options={"build": {"build_base": BUILD}, "bdist_wheel": {"py_limited_api": ABI3 and "cp311"}},
)
