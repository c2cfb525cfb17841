import os
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from difffilter.engine import disk_cache, scan
from difffilter.engine.fused import jit, kernel
from difffilter.engine.scalar import program


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("DIFFFILTER_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def as_a_new_process(monkeypatch):
    """Runs a running sum of squares with nothing in memory; returns how many kernels it compiled."""
    compiled, compile_source = [], jit.compile_source
    monkeypatch.setattr(jit, "compile_source", lambda text: compiled.append(text) or compile_source(text))

    def run():
        monkeypatch.setattr(kernel, "_kernels", type(kernel._kernels)())
        monkeypatch.setattr(program, "_known", type(program._known)())
        compiled.clear()
        x = torch.arange(4, dtype=torch.float64)
        assert scan(lambda c, s, x: (s + x * x, ()), (), x[0], x, batch_axes=0, backend="fused").state == 14
        return len(compiled)

    return run


def test_a_kernel_is_compiled_once_for_each_processor(as_a_new_process, monkeypatch):
    assert [as_a_new_process(), as_a_new_process()] == [1, 0]
    monkeypatch.setattr(jit, "target_name", lambda: "another processor")
    assert as_a_new_process() == 1


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:50] + bytes([b[50] ^ 1]) + b[51:]]
)
def test_a_damaged_entry_is_built_again(as_a_new_process, folder, damage):
    as_a_new_process()
    for path in folder.iterdir():
        path.write_bytes(damage(path.read_bytes()))
    assert [as_a_new_process(), as_a_new_process()] == [1, 0]


def test_readers_see_one_whole_entry_while_two_writers_race():
    contents = [bytes([i]) * 200_000 for i in range(2)]

    def write_and_read(i):
        disk_cache.write("key", contents[i % 2])
        return disk_cache.read("key")

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, range(60))) <= set(contents)


def test_the_least_recently_used_entries_go_first(folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "LIMIT_BYTES", 2500)
    for key in "ab":
        disk_cache.write(key, bytes(1000))
    for path in folder.iterdir():
        os.utime(path, (1, 1))
    disk_cache.read("a")
    disk_cache.write("c", bytes(1000))
    assert [disk_cache.read(key) is not None for key in "abc"] == [True, False, True]


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_is_not_used(as_a_new_process, folder):
    as_a_new_process()
    folder.chmod(0o777)
    assert as_a_new_process() == 1


@pytest.mark.parametrize("location", ["", os.devnull + "/cache"])
def test_filters_run_without_a_cache(as_a_new_process, monkeypatch, location):
    monkeypatch.setenv("DIFFFILTER_CACHE_DIR", location)
    assert [as_a_new_process(), as_a_new_process()] == [1, 1]
