"""The folder of kept values: private, bounded, and never the cause of an error."""

import errno
import os

import pytest

from jaxmeta.engine.keeping import store

posix = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs owners and modes")


@pytest.fixture
def place(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMETA_CACHE", str(tmp_path))
    store.write("a", [1, 2])
    assert store.read("a") == [1, 2] and store.read("b") is None
    return tmp_path / "compiled"


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-1], lambda b: b.replace(b"K\x02", b"K\x03")])
def test_a_damaged_entry_is_missing_until_it_is_written_again(place, damage):
    (entry,) = place.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert store.read("a") is None
    store.write("a", [1, 2])
    assert store.read("a") == [1, 2]


def test_an_entry_under_another_name_is_missing(place):
    (place / "a-cache").rename(place / "b-cache")
    assert store.read("b") is None


def test_a_full_disk_leaves_the_old_entry_and_no_part_of_the_new(place, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    store.write("a", [3])
    assert os.listdir(place) == ["a-cache"] and store.read("a") == [1, 2]


@posix
@pytest.mark.parametrize(("name", "mode"), [(".", 0o777), (".", 0o770), ("a-cache", 0o666)])
def test_what_others_can_write_is_not_read(place, name, mode):
    assert [path.stat().st_mode & 0o077 for path in (place, place / "a-cache")] == [0, 0]
    (place / name).chmod(mode)
    assert store.read("a") is None


@posix
def test_another_users_folder_is_neither_read_nor_written(place, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: place.stat().st_uid + 1)
    store.write("b", 1)
    assert store.read("a") is None and os.listdir(place) == ["a-cache"]


def test_no_folder_and_an_unusable_one_are_passed_over(place, monkeypatch):
    for named in ("", str(place / "a-cache")):
        monkeypatch.setenv("JAXMETA_CACHE", named)
        store.write("b", 1)
        assert store.folder() is None and store.read("b") is None


def test_the_least_recently_used_go_first_and_other_files_stay(place):
    store.write("b", [1, 2])
    (place / "notes.txt").write_text("mine")
    for age, name in enumerate(["b-cache", "a-cache", "notes.txt"]):
        os.utime(place / name, (1000 - age,) * 2)
    store.read("a")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(store, "MOST_BYTES", 2 * (place / "a-cache").stat().st_size)
        store.write("c", [1, 2])
        store.write("too large", bytes(1000))
    assert sorted(os.listdir(place)) == ["a-cache", "c-cache", "notes.txt"]
