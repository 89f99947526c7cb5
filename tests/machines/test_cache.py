"""The cache is used wherever that is safe, and never waited on for ever."""

import os

import pytest
from filelock import FileLock

from bayesjm import BayesjmWarning, source
from bayesjm.compiler import store


@pytest.fixture
def cache(folder, monkeypatch):
    monkeypatch.setenv("BAYESJM_CACHE", str(folder / "cache"))
    monkeypatch.setattr(store, "user_cache_dir", lambda name: folder / "user")
    monkeypatch.setattr(store, "gettempdir", lambda: folder / "temporary")
    store._environment()
    return folder / "cache"


def fetch(made, key="key"):
    """Give the kept entry, which is ``made`` if it had to be built."""
    return store.kept(key, ".code", lambda: (made, {}))[0]


def test_a_filled_read_only_cache_is_used(cache, unprivileged):
    fetch(b"first")
    for path in [cache, *cache.rglob("*")]:
        path.chmod(0o555)
    with unprivileged():
        assert fetch(b"second") == b"first"
        with pytest.warns(BayesjmWarning, match="cannot be kept.*BAYESJM_CACHE"):
            assert fetch(b"other", "another key") == b"other"


@pytest.mark.parametrize("part", [".", "compiled"])
@pytest.mark.parametrize("how", ["everyone", "group", "owner"])
def test_a_folder_open_to_others_gives_way_to_a_private_one(cache, part, how, request):
    fetch(b"planted")
    if how == "everyone":
        (cache / part).chmod(0o777)
    else:
        request.getfixturevalue("give_away")(cache / part)
    if how == "group":
        os.chown(cache / part, 0, -1), (cache / part).chmod(0o775)
    with pytest.warns(BayesjmWarning, match=r"Another user.*user is used instead"):
        assert [fetch(b"own"), fetch(b"again")] == [b"own", b"own"]


def test_with_no_private_place_nothing_is_kept(cache, folder):
    def open_up(path):
        path.mkdir(parents=True, exist_ok=True), path.chmod(0o777)

    open_up(cache), open_up(folder / "user")
    with pytest.warns(BayesjmWarning, match="temporary.* is used instead"):
        assert [fetch(b"a"), fetch(b"b")] == [b"a", b"a"]
    open_up(folder / "temporary" / f"bayesjm-{os.geteuid()}")
    with pytest.warns(BayesjmWarning, match="Nothing is kept"):
        assert [fetch(b"c"), fetch(b"d")] == [b"c", b"d"]


def test_an_entry_open_to_others_or_under_another_name_is_built_again(cache):
    fetch(b"planted")
    (path,) = cache.rglob("*.code")
    path.chmod(0o666)
    assert [fetch(b"own"), fetch(b"again")] == [b"own", b"own"]
    fetch(b"other", "another key")
    (other,) = set(cache.rglob("*.code")) - {path}
    other.replace(path)
    assert fetch(b"anew") == b"anew"


def test_a_loose_umask_still_makes_a_private_cache(cache):
    before = os.umask(0)
    try:
        assert [fetch(b"a"), fetch(b"b")] == [b"a", b"a"]
    finally:
        os.umask(before)


def test_a_lock_that_is_never_released(cache, monkeypatch, capsys):
    fetch(b"first")
    (path,) = cache.rglob("*.code")
    monkeypatch.setattr(store, "_QUIET_SECONDS", 0.01), monkeypatch.setattr(store, "_LOCK_SECONDS", 0.01)
    with FileLock(path.with_suffix(".lock")):
        assert fetch(b"second") == b"first"
        path.unlink()
        with pytest.warns(BayesjmWarning, match="may be stopped"):
            assert fetch(b"third") == b"third"
        assert fetch(b"fourth") == b"third"
    assert capsys.readouterr().err.count("Waiting for another process") == 1


def test_a_failure_to_build_is_not_blamed_on_the_cache(cache):
    with pytest.raises(FileNotFoundError):
        store.kept("key", ".code", (cache / "absent").read_bytes)


def test_the_digest_covers_subfolders_and_names_but_not_line_endings(tmp_path, monkeypatch):
    def digest(name, text, **options):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(text)
        monkeypatch.setattr(source, "_SOURCES", source._read_sources(tmp_path))
        return source.source_digest(**options)

    first = digest("model/parts/deep/a.py", b"x = 1\n")
    assert digest("model/parts/deep/a.py", b"x = 1\r\n") == first
    assert digest("graph/.ipynb_checkpoints/a-checkpoint.py", b"") == first
    assert digest("results/b.py", b"", within=store._GRAPHS_FROM) == first
    assert digest("model/parts/deep/a.py", b"x = 2\n", within=store._GRAPHS_FROM) != first
    assert source.source_digest(libraries=["numpy"]) != source.source_digest()
