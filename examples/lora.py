"""Fine-tune distilgpt2 with LoRA through the Hugging Face `Trainer`, without straying far from the base model.

Each adapter's down-projection keeps orthonormal rows, and the mean KL divergence from the base model, per token, has a
limit. The text is Python's own reference, which comes with the interpreter, unless `--text` names a file.

    python examples/lora.py    # downloads the model, 350 MB
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from peft import LoraConfig, get_peft_model
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from transformers import AutoModelForCausalLM, AutoTokenizer, Trainer, TrainingArguments

from sisqo_torch import ExpectedConstraint, Options, Report, SISQOAdam
from sisqo_torch.tensorboard import attach

RANK, TOKENS, BATCH, HELD_OUT = 4, 32, 4, 64


class Result(NamedTuple):
    loss_before: float
    loss_after: float
    divergence: float
    orthonormality: float  # the largest entry of AAᵀ − I


def log_probabilities(model: nn.Module, tokens: Tensor) -> Tensor:
    return model(input_ids=tokens, use_cache=False).logits.log_softmax(-1)


def with_base(model: Any, tokens: Tensor) -> tuple[Tensor, Tensor]:
    with torch.no_grad(), model.disable_adapter():
        return tokens, log_probabilities(model, tokens)


def divergence(model: nn.Module, batch: tuple[Tensor, Tensor]) -> Tensor:
    tokens, base = batch
    return (base.exp() * (base - log_probabilities(model, tokens))).sum(-1).mean()


def main(argv: Sequence[str] | None = None) -> Result:
    args = parse(argv)
    torch.manual_seed(0)
    text = args.text.read_text(encoding="utf-8") if args.text else " ".join(" ".join(topics.values()).split())
    ids = torch.tensor(AutoTokenizer.from_pretrained(args.model)(text, verbose=False)["input_ids"])
    passages = ids.unfold(0, TOKENS, TOKENS)
    held_out, training = passages[torch.randperm(len(passages))].to(args.device).tensor_split([HELD_OUT])

    base = AutoModelForCausalLM.from_pretrained(args.model, attn_pdrop=0.0, embd_pdrop=0.0, resid_pdrop=0.0)
    model = get_peft_model(base, LoraConfig(r=RANK, target_modules=["c_attn"], fan_in_fan_out=True)).to(args.device)
    downs = [nn.init.orthogonal_(parameter) for name, parameter in model.named_parameters() if "lora_A" in name]
    first, second = torch.triu_indices(RANK, RANK, device=args.device)

    def orthonormal() -> Tensor:
        return torch.stack([(down @ down.T)[first, second] - (first == second).float() for down in downs])

    def batches() -> Iterator[tuple[Tensor, Tensor]]:
        while True:
            yield with_base(model, training[torch.randint(len(training), (BATCH,))])

    @torch.no_grad()
    def measure() -> list[float]:
        parts = held_out.split(8)
        found = [[model(input_ids=part, labels=part).loss, divergence(model, with_base(model, part))] for part in parts]
        return torch.tensor(found).mean(0).tolist()

    constraints: dict[str, Any] = {
        "orthonormal": orthonormal,
        "kl": ExpectedConstraint(divergence, model, batches(), upper=args.limit),
    }
    trainable = [parameter for parameter in model.parameters() if parameter.requires_grad]
    optimizer = SISQOAdam(trainable, constraints, lr=2e-3, options=Options(gentle_start_steps=0))
    scheduler: Any = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)

    reports: list[Any] = []
    optimizer.register_step_post_hook(lambda *_: reports.append(optimizer.report))
    settings: dict[str, Any] = {"max_steps": args.steps, "per_device_train_batch_size": BATCH, "report_to": []}
    settings |= {"use_cpu": args.device == "cpu", "save_strategy": "no", "logging_strategy": "no"}
    arguments = TrainingArguments(str(args.output), dataloader_pin_memory=False, **settings)
    examples: Any = [{"input_ids": passage, "labels": passage} for passage in training.cpu()]
    before = measure()[0]
    with SummaryWriter(args.output) as writer:
        attach(optimizer, writer)
        Trainer(model, arguments, train_dataset=examples, optimizers=(optimizer, scheduler)).train()

    after, found = measure()
    result, picture = Result(before, after, found, orthonormal().abs().max().item()), args.output / "lora.png"
    draw(reports, args.limit).savefig(picture)
    print(
        f"On held-out text the loss went from {before:.2f} to {after:.2f}, at a KL divergence of {found:.3f} for a "
        f"limit of {args.limit:g}. The adapters are orthonormal to {result.orthonormality:.0e}.\n"
        f"Figure: {picture}\nLogs: tensorboard --logdir {args.output}"
    )
    return result


def draw(reports: list[Report], limit: float) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    budget, rows = figure.subplots(1, 2)
    mean, error = torch.tensor([(report.estimates["kl"][0], report.standard_errors["kl"][0]) for report in reports]).T
    budget.fill_between(range(len(reports)), mean - 2 * error, mean + 2 * error, alpha=0.3, label="± 2 standard errors")
    budget.plot(mean, label="estimate")
    budget.axhline(limit, color="grey", linestyle=":", label="limit")
    budget.set(title="KL divergence from the base model", xlabel="step")
    budget.legend()
    rows.semilogy([report.violations["orthonormal"] for report in reports])
    rows.set(title="Largest entry of AAᵀ − I", xlabel="step")
    return figure


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", default="distilbert/distilgpt2", help="the name or folder of a GPT-2 model")
    parser.add_argument("--text", type=Path, help="a text file to train on")
    parser.add_argument("--limit", type=float, default=0.05, help="on the KL divergence per token (default: 0.05)")
    parser.add_argument("--device", default="cpu", help="where to train (default: cpu)")
    parser.add_argument("--steps", type=int, default=60, help="steps to take (default: 60)")
    parser.add_argument("--output", type=Path, default="runs/lora", help="folder for the figure and logs")
    args = parser.parse_args(argv)
    if args.steps < 1 or not args.limit > 0:
        parser.error("--steps must be at least 1, and --limit above 0")
    return args


if __name__ == "__main__":
    main()
