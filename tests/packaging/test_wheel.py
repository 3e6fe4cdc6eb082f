"""Install the package outside the checkout, and use it as a newcomer would.

By default a wheel is built, and borrows this environment's libraries, so no network is needed.
WEMIX_INSTALL=wheel, which CI sets, installs them afresh. WEMIX_INSTALL=git does so from the
checkout's git URL, and thus from its last commit.
"""

import json
import os
import shutil
import site
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import wemix

ROOT = Path(__file__).parents[2]
ROUTE = os.environ.get("WEMIX_INSTALL")
GIT_URL = ROOT.as_uri().replace("file://", "git+file://localhost")  # older pips need a host


def run(*words, cwd):
    # A newcomer has neither the checkout on the path nor any promise of R.
    env = {k: v for k, v in os.environ.items() if not k.startswith(("WEMIX_", "PYTHON"))}
    done = subprocess.run(words, cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built by way of a source archive, which must therefore be complete too."""
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT, cwd=folder)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="module")
def scripts(wheel, tmp_path_factory):
    """The bin folder of a new environment that has wemix with the studies extra."""
    home = tmp_path_factory.mktemp("environment")
    run(sys.executable, "-m", "venv", "--without-pip", home, cwd=home)
    install = [sys.executable, "-m", "pip", "--python", home / "bin/python", "install"]
    if ROUTE:
        source = {"wheel": wheel.as_uri(), "git": GIT_URL}[ROUTE]
        pinned = ["--no-compile", "--constraint", ROOT / "requirements.lock"]
        run(*install, *pinned, f"wemix[studies] @ {source}", cwd=home)
    else:
        run(*install, "--no-deps", "--no-index", wheel, cwd=home)
        packages = next(home.glob("lib/*/site-packages"))
        (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    where = run(home / "bin/python", "-c", "import wemix; print(wemix.__file__)", cwd=home)
    assert Path(where.strip()).is_relative_to(home)
    return home / "bin"


def test_the_wheel_has_one_top_level_name_and_all_of_the_package(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    assert {name.split("/")[0] for name in names} == {
        "wemix",
        f"wemix-{wemix.__version__}.dist-info",
    }
    sources = {path.relative_to(ROOT).as_posix() for path in (ROOT / "wemix").rglob("*.py")}
    assert sources | {"wemix/py.typed", "wemix/datasets/README.md"} <= names
    assert not [name for name in names if "__pycache__" in name]


def test_the_installed_command_fits_a_file(scripts, tmp_path):
    shutil.copy(ROOT / "wemix/datasets/rail.csv", tmp_path)
    flags = ["--formula", "travel ~ 1 + (1 | Rail)", "--reml", "--format", "json"]
    result = json.loads(run(scripts / "wemix", "fit", "rail.csv", *flags, cwd=tmp_path))
    deviations = [round(row["estimate"] ** 0.5, 2) for row in result["varcomp"]]
    assert deviations == [24.81, 4.02]  # Pinheiro and Bates (2000)


def test_a_new_study_folder_writes_the_report(scripts, tmp_path):
    advice = run(scripts / "wemix", "init", "my study", cwd=tmp_path)
    assert "pip install" not in advice
    study = tmp_path / "my study"
    run(scripts / "python", "-m", "snakemake", "--cores", "8", "--config", "size=smoke", cwd=study)
    report = (study / "results/report.html").read_text(encoding="utf-8")
    studies = [path.stem for path in (ROOT / "config/studies").glob("*.yaml")]
    assert studies
    for name in studies:
        assert name in report
        assert (study / "results" / name / "performance.csv").stat().st_size > 0
