import hashlib
import json
import subprocess
import sys

from tests.support import DATA, ROOT, data

SCRIPT = ROOT / "scripts/fetch_sets.py"


def test_only_the_listed_content_is_kept(tmp_path):
    (home := tmp_path / "home/gt").mkdir(parents=True)
    (home / "a b.png").write_bytes(b"right")
    (home / "c.png").write_bytes(b"altered")
    digest = hashlib.sha256(b"right").hexdigest()
    names = {"good": "gt/a b.png", "altered": "gt/c.png", "gone": "gt/d.png"}
    sets = {k: {"home": home.parent.as_uri(), "sha256": {v: digest}} for k, v in names.items()}
    (tmp_path / "list.json").write_text(json.dumps(sets))
    command = [sys.executable, SCRIPT, tmp_path / "data", "--list", tmp_path / "list.json"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1
    assert "not the listed file" in done.stdout
    assert "cannot be fetched" in done.stdout
    assert [path.name for path in tmp_path.glob("data/**/*.png")] == ["a b.png"]
    assert subprocess.run([*command[:3], "good", *command[3:]]).returncode == 0


def test_the_list_is_that_of_the_sets_that_we_measure_on():
    for name, listed in json.loads(SCRIPT.with_name("test_sets.json").read_text()).items():
        data(f"{name}/*")
        for file, digest in listed["sha256"].items():
            assert hashlib.sha256((DATA / name / file).read_bytes()).hexdigest() == digest
