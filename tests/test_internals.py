"""Each private part of torch that the package uses still exists, and does what it is used for."""

import ast
import graphlib
import inspect
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import sisqo_torch
from sisqo_torch import internals


def test_flat_vectors():
    tensors = [torch.zeros(2, 3), torch.zeros(4)]
    internals.copy_each(tensors, internals.unflatten(torch.arange(10.0), tensors))
    assert tensors[0].tolist() == [[0, 1, 2], [3, 4, 5]]
    assert internals.flatten(tensors).tolist() == list(range(10))
    internals.scale_each(tensors, torch.tensor(2.0))
    assert tensors[1].tolist() == [12, 14, 16, 18]


def test_a_module_reads_its_slots():
    module, stand_in = nn.BatchNorm1d(2), torch.ones(2)
    internals.parameter_slots(module)["weight"] = internals.buffer_slots(module)["running_mean"] = stand_in
    assert module.weight is stand_in and module.running_mean is stand_in


def test_a_tensor_made_outside_the_transforms_is_a_plain_one():
    made = []

    def function(x):
        with internals.outside_func_transforms():
            made.append(torch.ones(1))
        return (x * torch.ones(1)).sum()

    torch.func.grad(function)(torch.ones(1))
    assert torch.func.debug_unwrap(made[0]) is made[0]


def test_views_and_zeros_without_memory():
    x = torch.ones(3, requires_grad=True)
    assert internals.view_base(x[1:]) is x and internals.view_base(x) is x
    assert internals.has_no_memory(torch.autograd.grad(x.sgn().sum(), x)[0]) and not internals.has_no_memory(x)


def test_ddp_still_communicates_through_the_methods_that_are_silenced():
    source = inspect.getsource(DistributedDataParallel.forward)
    assert all(f"self.{name}(" in source for name in internals.SILENT_DDP)


def test_a_loader_with_persistent_workers_keeps_its_iterator_in_one_attribute():
    assert "self._iterator._reset(self)" in inspect.getsource(torch.utils.data.DataLoader.__iter__)


SOURCES = sorted(Path(sisqo_torch.__file__).parent.rglob("*.py"))


def private_names(source):
    """Those that it uses and does not define, as attributes, in imports or in strings."""
    nodes = list(ast.walk(ast.parse(source)))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    used = {node.attr for node in attributes}
    used |= {node.value for node in nodes if isinstance(node, ast.Constant) and str(node.value).isidentifier()}
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            used |= {*".".join([getattr(node, "module", ""), *(alias.name for alias in node.names)]).split(".")}
    own = {node.attr for node in attributes if ast.unparse(node.value) == "self"}
    return {name for name in map(str, used) if name[:1] == "_" and name[1:2] not in ("", "_")} - own


@pytest.mark.parametrize("source", ["x._a", "getattr(x, '_a')", "'_a' in vars(x)", "from torch._a import b"])
def test_a_private_name_is_seen_however_it_is_reached(source):
    assert private_names(source) == {"_a"}


def test_no_other_file_reaches_into_torch():
    files = [file for file in SOURCES if file.name != "internals.py"]
    found = set().union(*(private_names(file.read_text(encoding="utf-8")) for file in files))
    assert found <= {"_replace", "_asdict", "_fields", "_make"}  # those of a NamedTuple


def test_no_folders_import_each_other_in_a_circle():
    root, imports = Path(sisqo_torch.__file__).parent, {}
    for file in SOURCES:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and (path := node.module.split("."))[0] == "sisqo_torch":
                own = file.relative_to(root).parts[0].removesuffix(".py")
                imports.setdefault(own, set()).update({*(path[1:2] or [alias.name for alias in node.names])} - {own})
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index("step") < order.index("qp") < order.index("optim")


def test_a_norm_saves_its_order():
    x = torch.ones(2, requires_grad=True)
    assert [internals.norm_order(norm.grad_fn) for norm in (x.norm(1), x.norm(torch.inf))] == [1, torch.inf]
    assert internals.exponent(x.square().grad_fn) == 2


def test_a_callback_runs_after_those_that_the_backward_pass_queues_later():
    x, order = torch.ones(1, requires_grad=True), []
    y = 2 * x
    y.register_hook(lambda _: internals.after_backward(lambda: order.append(("ours", x.grad.item()))))
    x.register_hook(lambda _: torch.autograd.Variable._execution_engine.queue_callback(lambda: order.append("theirs")))
    y.backward()
    assert order == ["theirs", ("ours", 2.0)]
