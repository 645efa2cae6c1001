import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from argon2 import PasswordHasher, extract_parameters

from scanrig.core.errors import InputError, RunError
from scanrig.messaging.messages import Actor
from scanrig.records.audit import read_audit
from scanrig.records.users import Users

FORMATS = Path(__file__).parents[1] / "formats"
OWNER = Actor("owner", "engineer", "cli")
PASSWORD = "correct horse"


@pytest.fixture
def users(tmp_path):
    users = Users(tmp_path)
    assert not users.any()
    users.add("shift", "operator", PASSWORD, OWNER)
    return users


def test_only_the_right_password_logs_in(users, tmp_path):
    assert users.any()
    assert users.login("shift", PASSWORD) == users.role_of("shift") == "operator"
    for name, password in (
        ("shift", ""),
        ("shift", "\ud800"),
        ("Shift", PASSWORD),
        ("", "x" * 2000),
    ):
        assert users.login(name, password) is None
    assert (tmp_path / "users.json").stat().st_mode & 0o777 == 0o600
    assert all(PASSWORD not in file.read_text() for file in tmp_path.iterdir())


def test_an_unknown_name_costs_the_same_hash(users, monkeypatch):
    costs, verify = [], PasswordHasher.verify

    def spy(self, hashed, password):
        costs.append(extract_parameters(hashed))
        return verify(self, hashed, password)

    monkeypatch.setattr(PasswordHasher, "verify", spy)
    assert users.login("shift", "wrong") is users.login("nobody", "wrong") is None
    assert costs[0] == costs[1]


def test_an_accent_may_be_typed_either_way(users):
    users.set_password("shift", "caf\u00e9 au lait", OWNER)
    assert users.login("shift", "cafe\u0301 au lait")


def test_each_change_is_seen_by_others_moves_the_stamp_and_is_audited(users, tmp_path):
    other, stamps = Users(tmp_path), [users.stamp("shift")]
    other.add("lab", "viewer", PASSWORD, OWNER)
    assert users.stamp("shift") == stamps[0]
    for change in (
        lambda: other.set_role("shift", "engineer", OWNER),
        lambda: other.set_role("shift", "operator", OWNER),
        lambda: other.set_password("shift", PASSWORD, OWNER),
        lambda: other.remove("shift", OWNER),
        lambda: other.add("shift", "operator", PASSWORD, OWNER),
    ):
        change()
        stamps.append(users.stamp("shift"))
    assert len(set(stamps)) == 6
    assert [(it["action"], it["before"], it["after"]) for it in read_audit(tmp_path, 4)] == [
        ("add user", None, "operator"),
        ("remove user", "operator", None),
        ("change password", None, None),
        ("change role", "engineer", "operator"),
    ]


def test_changes_at_the_same_time_all_arrive(tmp_path):
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda name: Users(tmp_path).add(name, "viewer", PASSWORD, OWNER), "abcd"))
    assert list(Users(tmp_path).roles()) == list("abcd")


def test_a_change_that_cannot_be_audited_is_not_made(users, tmp_path):
    (tmp_path / "audit.jsonl").unlink()
    (tmp_path / "audit.jsonl").mkdir()
    with pytest.raises(RunError, match=r"audit\.jsonl"):
        users.remove("shift", OWNER)
    assert users.role_of("shift")


@pytest.mark.parametrize("name", ["", "two words", "a\n", "\x1b[2J", "x" * 65, "-x", "SHIFT"])
def test_a_name_that_could_mislead_is_refused(users, name):
    with pytest.raises(InputError):
        users.add(name, "viewer", PASSWORD, OWNER)


@pytest.mark.parametrize(
    "content",
    [b"", b"{}", b"[]", b"\0" * 99, b'{"format": 1}', b"[" * 9999, b'{"format":1,"users":[]}'],
)
def test_a_damaged_file_locks_everybody_out_and_is_not_overwritten(users, tmp_path, content):
    (tmp_path / "users.json").write_bytes(content)
    assert users.any()
    assert users.login("shift", PASSWORD) is users.role_of("shift") is users.stamp("shift") is None
    with pytest.raises(RunError, match="is damaged"):
        users.add("lab", "viewer", PASSWORD, OWNER)
    assert (tmp_path / "users.json").read_bytes() == content


def test_a_link_to_nowhere_is_not_the_absence_of_users(tmp_path):
    (tmp_path / "users.json").symlink_to(tmp_path / "unmounted")
    assert Users(tmp_path).any()


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_files_made_with_sudo_belong_to_the_folders_owner(tmp_path):
    os.chown(tmp_path, 12345, 12345)
    Users(tmp_path).add("shift", "operator", PASSWORD, OWNER)
    assert {file.stat().st_uid for file in tmp_path.iterdir()} == {12345}


def test_format_1_opens_and_a_newer_one_is_refused(tmp_path):
    shutil.copy(FORMATS / "users-1.json", tmp_path / "users.json")
    assert Users(tmp_path).login("shift", PASSWORD) == "operator"
    (tmp_path / "users.json").write_text((FORMATS / "users-1.json").read_text(), "utf-16")
    assert Users(tmp_path).role_of("shift") == "operator"
    (tmp_path / "users.json").write_text('{"format": 2, "people": []}')
    assert Users(tmp_path).any()
    with pytest.raises(RunError, match="not 2; upgrade"):
        Users(tmp_path).roles()
