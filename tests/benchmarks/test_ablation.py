from benchmarks import ablation


def test_every_patch_finds_its_name_and_is_undone(capsys):
    before = ablation.SHARES._replace(steps=40).outcome(1)
    ablation.main(["--quick", "--seeds", "1"])
    rows = capsys.readouterr().out.splitlines()[4:]
    assert [row.split(" | ")[0][2:] for row in rows] == list(ablation.HEURISTICS)
    assert ablation.SHARES._replace(steps=40).outcome(1) == before
