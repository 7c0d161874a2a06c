import torch
from transformers import ByT5Tokenizer, GPT2Config, GPT2LMHeadModel

from examples.lora import main


def test_a_small_model_learns_up_to_its_limit(device, tmp_path, left_behind):
    torch.manual_seed(0)
    tokenizer, folder = ByT5Tokenizer(), tmp_path / "model"
    sizes = {"n_embd": 16, "n_layer": 2, "n_head": 2, "n_positions": 32, "bos_token_id": 1, "eos_token_id": 1}
    GPT2LMHeadModel(GPT2Config(vocab_size=len(tokenizer), initializer_range=0.2, **sizes)).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    (text := tmp_path / "text.txt").write_text("a rose is a rose, and roses are red. " * 200)
    arguments = [f"--model={folder}", f"--text={text}", f"--device={device}", f"--output={tmp_path}"]
    result = main([*arguments, "--steps=120", "--limit=0.03"])
    assert result.loss_after < result.loss_before - 0.1 and result.orthonormality < 1e-5
    assert abs(result.divergence - 0.03) < 0.004
    left_behind("lora", 120, "sisqo/estimate/kl/0")
