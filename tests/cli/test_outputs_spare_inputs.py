"""No output replaces an input, and a replaced file keeps its mode and links."""

import errno
import io
import os
import stat
import sys
from pathlib import Path

import pytest

import glmact as ga
from glmact.cli import main
from glmact.report.files import replace_file
from glmact.report.guard import protected_inputs

posix = pytest.mark.skipif(os.name != "posix", reason="links and modes")


@pytest.mark.parametrize("alias", ["itself", "symlink", "hardlink"])
def test_a_report_never_replaces_the_second_input(tmp_path, capsys, alias):
    for value in ("paid", "incurred"):
        triangle = ga.datasets.load_triangle("schedule_p", line="comauto", company=353, value=value)
        triangle.cumulative.to_excel(tmp_path / f"{value}.xlsx")
    report = incurred = tmp_path / "incurred.xlsx"
    if alias != "itself":
        report = tmp_path / "report.xlsx"
        getattr(report, f"{alias}_to")(incurred)
    before = incurred.read_bytes()
    words = ["reserve", tmp_path / "paid.xlsx", "--cumulative", "--method", "munich"]
    assert main([*map(str, words), "--incurred", str(incurred), "--report", str(report)]) == 2
    assert "would overwrite" in capsys.readouterr().err
    assert incurred.read_bytes() == before


@pytest.mark.parametrize("write", [replace_file, Path.write_bytes])
def test_a_file_is_protected_however_it_is_read_and_written(tmp_path, write):
    named_elsewhere = tmp_path / "last.json"
    named_elsewhere.write_text("kept")
    with protected_inputs([str(named_elsewhere)]):
        named_elsewhere.read_text()
        with pytest.raises(ga.GlmactError, match="would overwrite"):
            write(named_elsewhere, b"lost")
    assert named_elsewhere.read_text() == "kept"
    write(named_elsewhere, b"new")
    assert named_elsewhere.read_text() == "new"


def test_two_outputs_may_not_share_a_name(tmp_path):
    path = tmp_path / "both.xlsx"
    with protected_inputs([str(path)] * 2), pytest.raises(ga.GlmactError, match="given twice"):
        replace_file(path, b"")


@posix
@pytest.mark.parametrize("link", ["symlink_to", "hardlink_to"])
def test_a_replaced_file_keeps_its_mode_and_links(tmp_path, link):
    file = tmp_path / "file"
    file.write_text("the old and longer text")
    file.chmod(0o640)
    other = tmp_path / "other"
    getattr(other, link)(file)
    with protected_inputs([str(other)]):
        replace_file(other, b"new")
    assert other.samefile(file)
    assert file.read_text() == "new"
    assert stat.S_IMODE(file.stat().st_mode) == 0o640
    assert len(list(tmp_path.iterdir())) == 2


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    file = tmp_path / "file"
    file.write_text("old")
    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.raises(ga.GlmactError, match="Free some space"):
        replace_file(file, b"new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="no device that is always full")
def test_printing_to_a_full_disk_is_an_error(monkeypatch, capsys):
    with open("/dev/full", "w") as full:
        monkeypatch.setattr(sys, "stdout", full)
        assert main(["datasets"]) == 2
    assert "No space left" in capsys.readouterr().err


@pytest.mark.parametrize("words", [["--help"], ["credibility", "--help"]])
def test_help_prints_on_an_ascii_console(monkeypatch, words):
    console = io.TextIOWrapper(io.BytesIO(), "ascii")
    monkeypatch.setattr(sys, "stdout", console)
    with pytest.raises(SystemExit, match="0"):
        main(words)
    assert b"Buhlmann" in console.buffer.getvalue()
