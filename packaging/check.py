"""Runs the standalone program and the wheel away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from magloc_core import __version__

ROOT = Path(__file__).resolve().parent.parent
EXAMPLES = ROOT / "resources" / "magloc_resources" / "examples"
_KEPT_VARIABLES = ("DISPLAY", "XAUTHORITY", "SYSTEMROOT", "TEMP")


def exercise(program: Path, folder: Path) -> None:
    """With no Python on the path, and a home of its own."""
    environment = {name: os.environ[name] for name in _KEPT_VARIABLES if name in os.environ}
    environment |= {"PATH": str(folder / "nothing"), "HOME": str(folder), "LANG": "C.UTF-8"}

    def expect(wanted: str, *arguments: object) -> str:
        command = [str(part) for part in (program, *arguments)]
        done = subprocess.run(
            command, cwd=folder, env=environment, capture_output=True, encoding="utf-8", timeout=300
        )
        if done.returncode or wanted not in done.stdout:
            raise SystemExit(
                f"{' '.join(command)} did not say '{wanted}':\n{done.stdout}{done.stderr}"
            )
        return done.stdout

    print(expect("drew it in 3D", "--self-test").splitlines()[-1])
    sweeps = sorted(folder.glob("examples/sweeps/*.csv"))
    result = json.loads(expect("unique", "locate", "examples/sweeps.toml", *sweeps, "--json"))
    if abs(result["candidates"][0]["position_nm"][2] - 5.5) > 0.05:
        raise SystemExit(f"{program} misplaced the example's source")
    expect("One position", "locate", "examples/sweeps.toml", *sweeps, "--report", "report.html")
    if "data:image/svg" not in (folder / "report.html").read_text(encoding="utf-8"):
        raise SystemExit(f"{program} wrote a report without figures")
    expect("deep", "depth", *sorted(folder.glob("examples/tutorial/depth-*.csv")))
    expect(
        "qubit",
        "calibrate",
        "examples/tutorial/bench.toml",
        "examples/tutorial/oil.json",
        "--oil",
        "--json",
    )
    expect("cross at the source", "scan", "examples/scan-nv.toml")
    expect("magloc_logic.py", "plugins", "lab-side")
    expect("no counts", "run", "examples/run.toml", "--folder", "exchange", "--hours", 0.01)
    expect("100 unique", "study", "sources", "--workers", 2)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shutil.copytree(EXAMPLES, folder / "examples")
        (archive,) = (ROOT / "dist").glob(f"magloc-{__version__}-*")
        shutil.unpack_archive(archive, folder)
        exercise(folder / "magloc" / "magloc", folder)

        pip = ["-m", "pip", "--quiet", "--disable-pip-version-check"]
        programs = folder / "fresh" / ("Scripts" if os.name == "nt" else "bin")
        subprocess.run([sys.executable, *pip, "wheel", "--no-deps", "-w", folder, ROOT], check=True)
        subprocess.run([sys.executable, "-m", "venv", folder / "fresh"], check=True)
        (wheel,) = folder.glob("magloc-*.whl")
        install = ["install", "--no-compile", "-c", str(ROOT / "constraints.txt"), str(wheel)]
        subprocess.run([str(programs / "python"), *pip, *install], check=True)
        exercise(programs / "magloc", folder)
    print("The standalone program and the wheel both work away from the checkout.")


if __name__ == "__main__":
    main()
