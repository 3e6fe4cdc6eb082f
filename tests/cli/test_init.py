from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def test_the_workflow_is_copied_without_caches(command):
    outcome = command("init", "new/my study")
    assert outcome.status == 0
    assert "cd 'new/my study'" in outcome.out
    copied = contents("new/my study")
    for name in ("Snakefile", "config/config.yaml", "validation/recorded.json"):
        assert copied[Path("new/my study", name)] == (ROOT / name).read_bytes()
    assert not [path for path in copied if "__pycache__" in path.parts]


def test_other_files_in_the_folder_are_left_alone(command):
    Path("paper.tex").write_text("mine")
    assert command("init", ".").status == 0
    assert Path("paper.tex").read_text() == "mine"


@pytest.mark.parametrize(
    "taken", ["study/Snakefile", "study/reports/rules.smk", "study/config", "study"]
)
def test_nothing_is_written_if_anything_would_be_overwritten(command, taken):
    Path(taken).parent.mkdir(parents=True, exist_ok=True)
    Path(taken).write_text("mine")
    before = contents(".")
    outcome = command("init", "study")
    assert outcome.status == 2
    assert Path(taken).name in outcome.err
    assert contents(".") == before


def test_a_dangling_link_is_not_written_through(command):
    Path("Snakefile").symlink_to("elsewhere")
    assert command("init", ".").status == 2
    assert not Path("elsewhere").exists()
