"""The command keeps compiled programs in the user's cache folder, and nothing else does."""

import os
import subprocess
import sys
import warnings

import jax
import numpy as np
import pytest

from vbos_jax.cli import allocate, cache, main

DIRECTORY = "jax_compilation_cache_dir"
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")


def compile_something():
    """A new function each time, so that only the cache on disk can know its program."""
    assert jax.jit(lambda x: 3 * x)(np.float32(2)) == 6


def chosen_directory():
    with cache.compilation_cache():
        return jax.config.values[DIRECTORY]


def test_only_the_processs_own_command_caches_and_it_restores_every_setting(folder, monkeypatch):
    monkeypatch.setattr(allocate, "execute", lambda options: compile_something())
    before = dict(jax.config.values)
    assert main(["allocate", "-"]) == 0
    assert not folder.exists()
    monkeypatch.setattr(sys, "argv", ["vbos", "allocate", "-"])
    assert main() == 0
    assert jax.config.values == before
    (entry,) = folder.glob("*-cache")
    entry.unlink()
    with cache._setting(cache._THRESHOLD, 0):
        compile_something()
    assert not entry.exists()


def test_a_corrupt_entry_is_replaced_in_silence_and_other_warnings_pass(folder):
    with cache.compilation_cache():
        compile_something()
    (entry,) = folder.glob("*-cache")
    entry.write_bytes(b"cut short")
    with pytest.warns(UserWarning) as seen, cache.compilation_cache():
        compile_something()
        warnings.warn("mine", stacklevel=1)
    assert [str(warning.message) for warning in seen] == ["mine"]
    assert entry.read_bytes() != b"cut short"


def test_a_folder_that_cannot_be_written_is_no_error(folder):
    with cache.compilation_cache():
        compile_something()
        folder.rename(folder.with_name("gone"))
        folder.write_text("a file in its place")
        compile_something()
    assert chosen_directory() is None


@pytest.mark.parametrize(
    ("name", "value"),
    [
        (DIRECTORY, "mine"),
        (DIRECTORY, ""),
        ("jax_enable_compilation_cache", False),
        ("jax_compilation_cache_max_size", 0),
    ],
)
def test_the_users_own_choice_stands(folder, name, value):
    with cache._setting(name, value):
        assert chosen_directory() == (value if name == DIRECTORY else None)
    assert not folder.exists()


@posix_only
def test_a_folder_that_others_can_write_is_not_trusted(folder):
    assert chosen_directory() == str(folder)
    folder.chmod(0o777)
    assert chosen_directory() is None


@posix_only
@pytest.mark.parametrize(
    ("platform", "place"), [("linux", ".cache"), ("darwin", "Library/Caches"), ("win32", "Local")]
)
def test_each_platform_has_its_place(folder, tmp_path, monkeypatch, platform, place):
    monkeypatch.setenv("XDG_CACHE_HOME", "relative")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("LOCALAPPDATA", str(tmp_path / "Local"))
    monkeypatch.setattr(sys, "platform", platform)
    assert chosen_directory() == str(tmp_path / place / "vbos_jax")


def test_the_oldest_entries_go_first(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MAX_BYTES", 25)
    folder.mkdir(mode=0o700)
    for written, name in enumerate(["notes.txt", "b-cache", "c-cache", "a-cache"]):
        (folder / name).write_bytes(bytes(10))
        os.utime(folder / name, (written, written))
    chosen_directory()
    assert {path.name for path in folder.iterdir()} == {"notes.txt", "c-cache", "a-cache"}


@pytest.mark.slow
def test_a_second_run_on_a_similar_table_compiles_nothing(folder):
    def run(table, *flags):
        command = [sys.executable, "-m", "vbos_jax", "allocate", "-", *flags]
        done = subprocess.run(command, input=table, capture_output=True, text=True, check=True)
        assert all(line.startswith("note: ") for line in done.stderr.splitlines())
        return {path: path.stat().st_mtime_ns for path in folder.glob("*-cache")}

    first = run("arm,mean,std\nA,0,1\nB,1,1\n")
    assert len(first) == 1
    assert run("arm,mean,std\nA,0,1\nB,2,1\nC,3,2\n", "--exploration", "0.5") == first
