import pytest

from difffilter.engine.arrays import choice, runner


@pytest.fixture
def whole(monkeypatch):
    """Every fused step keeps its arrays whole, however small, and at least one must run so."""

    def traced_whole(job):
        found = choice.array_program_for(job)
        assert found is not None
        return found

    monkeypatch.setattr(choice, "_has_large_arrays", lambda job: True)
    monkeypatch.setattr(choice, "_if_better_whole", traced_whole)
    runner.machine_for.cache_clear()
    yield
    assert runner.machine_for.cache_info().currsize
