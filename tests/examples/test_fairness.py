import io
import random

import pytest

from examples.fairness import download, main


def test_it_closes_the_gaps_of_made_up_people(device, tmp_path, left_behind):
    rng, lines = random.Random(0), []
    for _ in range(3000):
        age, race, sex = rng.randrange(20, 70), rng.choice(["White", "Other"]), rng.choice(["Male", "Female"])
        income = ">50K" if rng.random() < (age - 20) / 100 + 0.4 * (sex == "Male") else "<=50K"
        lines.append(", ".join([str(age), *"abcdefg", race, sex, income]))
    (data := tmp_path / "adult.data").write_text("\n".join(lines) + "\n\n")
    (result,) = main([f"--data={data}", "--limits=0.05", "--steps=300", f"--device={device}", f"--output={tmp_path}"])
    assert abs(result.gap - 0.05) < 0.01 and result.test_loss < 0.66  # the data's own gap is 0.2
    left_behind("fairness", 300, "sisqo/standard_error/gaps/3")


def test_a_download_with_another_checksum_is_not_kept(tmp_path, monkeypatch):
    monkeypatch.setattr("examples.fairness.urlopen", lambda url, timeout: io.BytesIO(b"something else"))
    with pytest.raises(OSError, match="checksum"):
        download(tmp_path / "adult.data")
    assert not list(tmp_path.iterdir())
