"""Check the sdist and the repaired wheel in a folder: ``python .ci/check_dist.py dist``."""

import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tarfile
import tempfile
import venv
import zipfile
from pathlib import Path, PurePosixPath

from elftools.elf.elffile import ELFFile

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "python" / "bamcafe_ext"

# Runs a script as Python would, then prints the OpenMP runtimes that the process has loaded.
WATCHED = """
import atexit, runpy, sys
atexit.register(lambda: print("OpenMP:", *{row.split()[-1] for row in open("/proc/self/maps") if "/libgomp" in row}))
if sys.argv.pop(1) == "torch-first":
    import torch
runpy.run_path(sys.argv.pop(1), run_name="__main__")
"""


def require(condition: object, otherwise: str) -> None:
    if not condition:
        sys.exit(otherwise)


def check_contents(wheel: Path) -> None:
    """The wheel holds every file of the package and the notices, and each module exports only its entry point."""
    sources = {
        path.relative_to(PACKAGE.parent).as_posix()
        for path in PACKAGE.rglob("*")
        if path.is_file() and path.suffix not in {".pyc", ".so"}
    }
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
        require(sources <= names, f"The wheel lacks {sorted(sources - names)}.")
        notices = [archive.read(name) for name in names if name.endswith("/licenses/NOTICE")]
        require(notices and b"Eigen" in notices[0], "The wheel lacks Eigen's notice.")
        libraries = sorted(name for name in names if ".so" in PurePosixPath(name).suffixes)
        require(libraries, "The wheel has no extension module.")
        for name in libraries:
            entry = "PyInit_" + PurePosixPath(name).name.split(".")[0]
            table = ELFFile(io.BytesIO(archive.read(name))).get_section_by_name(".dynsym")
            exported = [symbol.name for symbol in table.iter_symbols() if symbol["st_shndx"] != "SHN_UNDEF"]
            require(exported == [entry], f"{name} must export {entry} alone, and exports {exported[:5]}.")


def check_sdist(sdist: Path, folder: Path) -> None:
    """The sdist is only source, and declares all that its build needs.

    The wheel came from this sdist, so the isolated build here stops short of compiling the modules again.
    """
    with tarfile.open(sdist) as archive:
        built = [name for name in archive.getnames() if name.endswith((".so", ".o", ".pyc"))]
    require(not built, f"The sdist holds built files: {built}.")
    options = ["--quiet", "--no-deps", "--no-cache-dir", "--config-settings=cmake.define.BAMCAFE_ISAS="]
    subprocess.run([sys.executable, "-m", "pip", "wheel", *options, sdist], cwd=folder, check=True)


def without_system_openmp() -> list[str]:
    """A prefix that runs a command in a mount namespace of its own, where libgomp is an empty file.

    The list is empty if this machine grants no namespaces.
    """
    listing = subprocess.run(["/sbin/ldconfig", "-p"], capture_output=True, text=True, check=True).stdout
    copies = re.findall(r"=> (\S+/libgomp\.so\S*)", listing)
    mounts = [shlex.join([shutil.which("mount") or "mount", "--bind", os.devnull, copy]) for copy in copies]
    prefix = [shutil.which("unshare") or "unshare", "--mount", "--propagation=private", "--map-root-user"]
    prefix += ["/bin/sh", "-c", " && ".join([*mounts, 'exec "$@"']), "sh"]
    granted = subprocess.run(shlex.join([*prefix, "true"]), shell=True, check=False).returncode == 0
    return prefix if granted else []


def install(scripts: Path, *arguments: str | Path) -> None:
    pip = [sys.executable, "-m", "pip", "--python", scripts / "python", "install", "--quiet", "--no-compile"]
    subprocess.run([*pip, *arguments], cwd=scripts, check=True)


def output_of(command: list[str | Path], scripts: Path, folder: Path) -> str:
    """With only the new environment on the path, so with no compiler."""
    bare = {"PATH": str(scripts), "HOME": str(folder), "LANG": "C.UTF-8"}
    output = subprocess.run(command, cwd=folder, env=bare, stdout=subprocess.PIPE, text=True, check=True).stdout
    print(output, end="")
    return output


def check_demo(scripts: Path, folder: Path) -> None:
    """The demo runs with torch's OpenMP runtime alone."""
    hidden = without_system_openmp()
    if not hidden:
        print("The system's libgomp cannot be hidden here, so torch is imported first.")
    command = [*hidden, scripts / "python", "-c", WATCHED, "as-is" if hidden else "torch-first"]
    command += [scripts / "bamcafe", "demo", "--out", "demo"]
    output = output_of(command, scripts, folder)
    require((folder / "demo" / "report.html").is_file(), "The demo wrote no report.")
    runtimes = output.rsplit("OpenMP:", 1)[1].split()
    require(len(runtimes) == 1 and "/torch/" in runtimes[0], f"Only torch's libgomp should load, not {runtimes}.")


def check_measles(scripts: Path, folder: Path) -> None:
    """The commands of docs/measles.md give a forecast that beats climatology."""
    shutil.copytree(ROOT / "examples", folder / "examples", ignore=shutil.ignore_patterns("data"))
    install(scripts, "--no-deps", "pypomp==1.1.0", "spotpy==1.6.7")
    output_of([scripts / "python", "examples/make_records.py"], scripts, folder)
    command = [scripts / "bamcafe", "hindcast", "examples/measles.toml", "--train-until", "1958"]
    verdict = " ".join(output_of(command, scripts, folder).split())
    require((folder / "out" / "measles-hindcast" / "report.html").is_file(), "The measles example wrote no report.")
    require(re.search(r"beats [^.]*climatology", verdict), "The measles forecast does not beat climatology.")


def main(dist: Path) -> None:
    (sdist,), (wheel,) = dist.glob("*.tar.gz"), dist.glob("*.whl")
    check_contents(wheel)
    with tempfile.TemporaryDirectory() as name:
        folder, scripts = Path(name), Path(name, "venv", "bin")
        check_sdist(sdist, folder)
        venv.create(scripts.parent, symlinks=True)
        install(scripts, "--constraint", ROOT / "constraints.txt", wheel)
        check_demo(scripts, folder)
        check_measles(scripts, folder)
    print(f"{sdist.name} and {wheel.name} pass.")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
