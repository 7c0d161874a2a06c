from examples.cavity import main


def test_it_agrees_with_the_published_table(device64, tmp_path, left_behind):
    assert main(["--steps=60", f"--device={device64}", f"--output={tmp_path}"]) < 0.01
    left_behind("cavity", 60)
