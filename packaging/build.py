"""Builds the standalone program in dist/magloc, and an archive of it."""

import platform
import re
import shutil
import subprocess
import sys
import sysconfig
from importlib import metadata
from pathlib import Path

from PySide6.QtCore import QSize
from PySide6.QtGui import QImageReader

from magloc_core import __version__
from magloc_resources import EXAMPLES, ICON

HERE = Path(__file__).resolve().parent
BUILD, DIST = HERE.parent / "build", HERE.parent / "dist"
MOST_BYTES = 320_000_000
BUNDLED = (
    "numpy",
    "scipy",
    "PySide6-Essentials",
    "shiboken6",
    "pyqtgraph",
    "PyOpenGL",
    "python-calamine",
    "tomli-w",
    "filelock",
    "gemmi",
    "h5py",
    "matplotlib",
    "contourpy",
    "cycler",
    "fonttools",
    "kiwisolver",
    "packaging",
    "pillow",
    "pyparsing",
    "python-dateutil",
    "colorama",
    "pyinstaller",
)


def freeze(script: Path, name: str, into: Path) -> Path:
    """The folder of a bundled script."""
    BUILD.mkdir(exist_ok=True)
    reader = QImageReader(str(ICON))
    reader.setScaledSize(QSize(256, 256))
    image = reader.read()
    for suffix in ("png", "ico"):
        if not image.save(str(BUILD / f"magloc.{suffix}")):
            raise SystemExit(f"the icon could not be made: {reader.errorString()}")
    options = [
        "--noconfirm",
        "--log-level=WARN",
        f"--workpath={BUILD / name}",
        f"--distpath={into}",
    ]
    recipe = [str(HERE / "magloc.spec"), "--", str(script), name, str(BUILD / "magloc.ico")]
    subprocess.run([sys.executable, "-m", "PyInstaller", *options, *recipe], check=True)
    if sys.platform == "linux":  # stripping damages what links to a wheel's own libraries
        own = [
            *into.glob(f"{name}/_internal/libpython*"),
            *into.glob(f"{name}/**/lib-dynload/*.so"),
            *into.glob(f"{name}/_internal/kiwisolver/*.so"),
            *into.glob(f"{name}/_internal/fontTools/**/*.so"),
        ]
        subprocess.run(["strip", "--strip-debug", *own], check=True)
    return into / name


def copy_licences(bundle: Path) -> None:
    folder = bundle / "licences"
    folder.mkdir()
    lines = [
        "MagLoc is bundled with these. Their own texts are in the folders beside this file.",
        "",
    ]
    for name in BUNDLED:
        package = metadata.distribution(name)
        terms = (
            package.metadata["License-Expression"] or package.metadata["License"] or "see its text"
        )
        lines.append(f"{name} {package.version}: {terms.splitlines()[0][:100]}")
        for file in package.files or ():
            if re.search(
                "licen[cs]e|copying|notice", file.name, re.IGNORECASE
            ) and file.suffix not in (".py", ".pyc"):
                _copy(Path(str(file.locate())), folder / name / "-".join(file.parts[1:]))
    lines.append(f"Python {platform.python_version()}: PSF-2.0")
    for place in (Path(sysconfig.get_path("stdlib")), Path(sys.base_prefix)):
        _copy(place / "LICENSE.txt", folder / "python" / "LICENSE.txt")
    for name in ("LGPL-3", "GPL-3", "LGPL-2.1"):
        _copy(Path("/usr/share/common-licenses", name), folder / "gnu" / name)
    for owner in _system_packages(bundle):
        lines.append(f"{owner}: from the system that built this")
        _copy(Path("/usr/share/doc", owner, "copyright"), folder / "system" / owner)
    lines += [
        "",
        "Qt and PySide6 are used under the LGPL 3.0, as unchanged shared libraries in _internal,",
        "which you may replace. Their source is at https://code.qt.io.",
    ]
    (folder / "README.txt").write_text("\n".join(lines) + "\n", encoding="utf-8")


def _system_packages(bundle: Path) -> list[str]:
    """The Debian packages that the bundle's loose libraries came from."""
    if not shutil.which("dpkg"):
        return []
    patterns = [f"*/{p.name}" for p in bundle.glob("_internal/lib*.so*") if not p.is_symlink()]
    owners = subprocess.run(["dpkg", "--search", *patterns], capture_output=True, text=True).stdout
    return sorted({line.partition(":")[0] for line in owners.splitlines()})


def _copy(source: Path, target: Path) -> None:
    if source.is_file():
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, target)


def size_bytes(folder: Path) -> int:
    return sum(path.lstat().st_size for path in folder.rglob("*") if not path.is_dir())


def main() -> None:
    bundle = freeze(HERE / "entry.py", "magloc", DIST)
    shutil.copytree(EXAMPLES, bundle / "examples", ignore=shutil.ignore_patterns("index.toml"))
    shutil.copy(BUILD / "magloc.png", bundle)
    if sys.platform == "linux":
        for name in ("magloc.desktop", "install-desktop-entry.sh"):
            shutil.copy(HERE / name, bundle)
    copy_licences(bundle)
    if (size := size_bytes(bundle)) > MOST_BYTES:
        raise SystemExit(f"{bundle} takes {size / 1e6:.0f} MB; the limit is {MOST_BYTES / 1e6:.0f}")
    stem = f"magloc-{__version__}-{platform.system()}-{platform.machine()}".lower()
    kind = "zip" if sys.platform == "win32" else "gztar"
    archive = shutil.make_archive(str(DIST / stem), kind, DIST, "magloc")
    print(f"Built {bundle} ({size / 1e6:.0f} MB) and {archive}")


if __name__ == "__main__":
    main()
