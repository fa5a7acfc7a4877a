import pytest

from pln_cl._utils import memory

GB = 10**9


@pytest.mark.parametrize(
    ("membership", "folder", "limit", "use", "cache"),
    [
        ("0::/job/step", "", "memory.max", "memory.current", "inactive_file"),
        (
            "4:memory:/job/step\n0::/",
            "memory",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_inactive_file",
        ),
    ],
)
def test_a_parent_groups_limit_counts(tmp_path, monkeypatch, membership, folder, limit, use, cache):
    job = tmp_path / folder / "job"
    (job / "step").mkdir(parents=True)
    (job / "step" / limit).write_text("max\n")
    (job / limit).write_text(f"{100 * GB + 1000}\n")
    (job / use).write_text(f"{101 * GB}\n")
    (job / "memory.stat").write_text(f"anon 5\n{cache} {GB}\n")
    (tmp_path / "cgroup").write_text(membership)
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    assert memory.free_memory() == 1000
