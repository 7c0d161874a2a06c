import hashlib
import pickle
import struct

import numpy as np
import pytest
import torch
from torchvision.datasets import CIFAR10

from examples.orthogonal_resnet import load, main


def write_mnist(root, pixels, labels, _):
    (folder := root / "MNIST" / "raw").mkdir(parents=True)
    for split, part in (("train", slice(5)), ("t10k", slice(5, None))):
        for name, array in (("images-idx3", pixels[part, 0]), ("labels-idx1", labels[part])):
            header = struct.pack(f">{1 + array.ndim}i", 0x800 + array.ndim, *array.shape)
            (folder / f"{split}-{name}-ubyte").write_bytes(header + array.tobytes())


def write_cifar10(root, pixels, labels, monkeypatch):
    (folder := root / CIFAR10.base_folder).mkdir(parents=True)

    def write(name, content):
        (folder / name).write_bytes(pickle.dumps(content))
        return [name, hashlib.md5((folder / name).read_bytes()).hexdigest()]

    # torchvision compares the files with its own checksums, so give it those of these files.
    for split, part in (("train_list", slice(5)), ("test_list", slice(5, None))):
        batch = {"data": pixels[part].reshape(-1, 3072), "labels": labels[part].tolist()}
        monkeypatch.setattr(CIFAR10, split, [write(split, batch)])
    monkeypatch.setitem(CIFAR10.meta, "md5", write("batches.meta", {"label_names": list("0123456789")})[1])


def test_it_learns_the_digits_with_orthonormal_filters(device, tmp_path, left_behind):
    result = main(["--steps=50", "--batch-size=16", f"--device={device}", f"--output={tmp_path}"])
    assert result.accuracy > 0.5 and result.violation < 1e-3 and result.test_images == 397
    left_behind("orthogonal_resnet", 50, "sisqo/violation/layer1.1.conv2.weight")


@pytest.mark.parametrize(
    ("name", "shape", "write"), [("mnist", (1, 28, 28), write_mnist), ("cifar10", (3, 32, 32), write_cifar10)]
)
def test_it_reads_torchvision_files(name, shape, write, tmp_path, monkeypatch):
    pixels, labels = np.random.default_rng(0).integers(256, size=(8, *shape), dtype=np.uint8), np.arange(8, dtype="u1")
    write(tmp_path, pixels, labels, monkeypatch)
    images, classes = map(torch.cat, zip(*load(name, tmp_path, download=False), strict=True))
    assert torch.equal(images, torch.from_numpy(pixels) / 255) and classes.tolist() == labels.tolist()
    result = main([f"--dataset={name}", f"--data={tmp_path}", "--steps=1", "--batch-size=2", f"--output={tmp_path}"])
    assert result.test_images == 3


def test_it_downloads_nothing_unasked(tmp_path, monkeypatch):
    monkeypatch.setattr(CIFAR10, "download", lambda _: pytest.fail("it tried to download"))
    with pytest.raises(RuntimeError, match="not found"):
        main(["--dataset=cifar10", f"--data={tmp_path}"])
