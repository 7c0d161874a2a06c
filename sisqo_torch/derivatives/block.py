"""One constraint function linearized at one point: a single recorded graph serves every product."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from sisqo_torch import internals
from sisqo_torch.constraints.structure import label
from sisqo_torch.derivatives.factors import Factors
from sisqo_torch.derivatives.function import ConstraintFunction, Route, Value
from sisqo_torch.derivatives.isolation import RandomState
from sisqo_torch.derivatives.points import ROWS_PER_COLOUR, NoStructure, PointGraph
from sisqo_torch.flat import FlatParameters
from sisqo_torch.linalg.system import Operator

_ROWS_PER_BATCH = 64
_ENTRIES_PER_BATCH = 2**22

Pullback = Callable[[Tensor, bool], Tensor]  # (w, whether to record a graph) ↦ Jᵀw


class Block:
    """The value `c` of one function at `x`, and products with its Jacobian there."""

    def __init__(self, function: ConstraintFunction, flat: FlatParameters, x: Tensor, random: RandomState) -> None:
        self.function, self.flat, self._x, self._random = function, flat, x, random
        self._factors: Factors | None = None
        self._forward: Operator | None = None
        value, self._pullback = self._record()
        self.graph = None if function.route == "func" else value.rows
        self.c = value.rows.detach() if function.route == "func" else _own_copy(value.rows)
        self.leaves, self.nesting, self.eps = value.leaves, value.nesting, max(value.eps, flat.eps)
        if not self.c.numel():  # it may not have called its modules
            function.shield.watch_again()

    def _record(self) -> tuple[Value, Pullback]:
        """Take the first route that works, and keep to it from now on."""
        function = self.function
        first_route, first_error = function.route, None
        try:
            while True:
                try:
                    through = self._through_func if function.route == "func" else self._through_autograd
                    value, pullback = function.isolated(self._random, through)
                    if function.proven_route != function.route and _next_route(function) and value.rows.numel():
                        pullback(torch.zeros_like(value.rows), False)  # some operations fail only here
                        function.proven_route = function.route
                    break
                except (RuntimeError, AttributeError, _OutOfReach) as error:  # get_parameter refuses stand-ins
                    following = _next_route(function)
                    if following is None or isinstance(error, torch.OutOfMemoryError):
                        raise
                    function.route, first_error = following, first_error or str(error)
        except BaseException:
            function.route = first_route  # the function itself is at fault, not the route
            raise
        if first_error is not None:
            how = "autograd, one point at a time" if function.route == "loop" else "autograd"
            function.note(f"torch.func cannot run it, so it goes through {how}", first_error)
        return value, pullback

    def _through_func(self) -> tuple[Value, Pullback]:
        described: list[Value] = []

        def rows(x: Tensor) -> Tensor:
            with self.function.substituted(self.flat.tensors, self.flat.unflatten(x)) as inputs:
                described.append(self.function.call(inputs, x))
            return described[0].rows

        c, pullback = torch.func.vjp(rows, self._x)[:2]
        value = described.pop()
        if c.requires_grad or value.detached:
            raise _OutOfReach("it depends on tensors that are not among its inputs")
        return value._replace(rows=c), lambda w, keep_graph: pullback(w, create_graph=keep_graph)[0]

    def _through_autograd(self) -> tuple[Value, Pullback]:
        value = self.function.call(self.function.inputs(), self._x)
        if value.detached:
            raise _independent(value.detached[0])
        return value, _AutogradPullback(value.rows, self.function, self.flat)

    def transpose(self, w: Tensor) -> Tensor:
        """Return Jᵀw, which may share memory with w."""
        with self.function.named:
            return self._pullback(w, False)

    def prepare_apply(self) -> None:
        """Do early what the first Jv would do, which takes two vectors' room. That Jv meets any error again."""
        if self._forward is None and not self.function.uses_differences:
            with suppress(Exception):
                self._forward = self._transposed_pullback()

    def release_apply(self) -> None:
        """Free the graph behind Jv, which is about as large as that of c. The next Jv records it again."""
        self._forward = None

    def apply(self, v: Tensor) -> Tensor:
        """Return Jv: the derivative of the linear map w ↦ Jᵀw, or differences where that does not exist."""
        if not self.function.uses_differences:
            try:
                with self.function.named:
                    self._forward = self._forward or self._transposed_pullback()
                    return self._forward(v)
            except torch.OutOfMemoryError:
                raise
            except RuntimeError as error:
                self.use_differences(error)
        reach = self.eps ** (1 / 3) * (1 + self._x.norm() / len(v) ** 0.5) * len(v) ** 0.25
        h = reach / v.norm().clamp_min(torch.finfo(v.dtype).tiny ** 0.5)
        centre = self._x if self.flat.box is None else self.flat.box.narrowed(h * v.abs()).clamped(self._x)
        return (self.value_at(centre + h * v) - self.value_at(centre - h * v)) / (2 * h)

    def use_differences(self, cause: object) -> None:
        self.function.uses_differences = True
        self.function.note("its backward pass cannot be differentiated, so Jv comes from finite differences", cause)

    def _transposed_pullback(self) -> Operator:
        origin = torch.zeros_like(self.c, requires_grad=True)
        with torch.enable_grad():
            image = get_gradient_edge(self._pullback(origin, True))  # the tensor is as large as the parameters
        return lambda v: torch.autograd.grad([image], origin, [v], retain_graph=True)[0]

    @contextmanager
    def moved_to(self, point: Tensor) -> Iterator["Block"]:
        """Linearize at `point` with the same random draws, for as long as the parameters are held there."""
        with self.flat.visiting(point, self._x):
            yield Block(self.function, self.flat, self.flat.inside(point), self._random)

    def value_at(self, point: Tensor) -> Tensor:
        with self.flat.visiting(point, self._x):
            return self.value_here()

    def value_here(self) -> Tensor:
        """Evaluate at whatever the parameters hold, with the random draws of this linearization."""
        function = self.function
        with function.named:
            rows = function.isolated(self._random, lambda: function.call(function.inputs(), self._x).rows)
        if rows.shape != self.c.shape:
            raise ValueError(
                f"{label(function.name)} returned {len(self.c)} values and then {len(rows)} within one step. "
                "Its size may change between steps only."
            )
        return _own_copy(rows)

    def factors(self) -> Factors | None:
        """Return J in factors, or `None` if it has no such form or too few rows to gain by one."""
        function = self.function
        if self._factors is None and function.by_points and len(self.c) >= 2 * ROWS_PER_COLOUR:
            try:
                graph = self.graph
                if graph is None:  # that of torch.func cannot be walked
                    graph = function.isolated(self._random, self._through_autograd)[0].rows
                with function.named, function.backward_shield():
                    by_points = PointGraph(graph, self.flat, self._random.seed)
                    self._factors, function.structure = by_points.factored(function.structure)
            except torch.OutOfMemoryError:
                raise
            except (NoStructure, RuntimeError) as error:
                # A NaN says nothing about the structure, and the step is about to report it.
                function.by_points = not (self.c.sum() + self.transpose(torch.ones_like(self.c)).sum()).isfinite()
                function.note("J does not come in factors by points, so it takes the general route", error)
        return self._factors

    def dense(self, chosen: Tensor | None = None) -> Tensor:
        """Return J, or these rows of it, by the fastest way that works for this function."""
        function = self.function
        if factors := self.factors():
            factors = factors if chosen is None else factors.of_rows(chosen, self.c.new_ones(len(chosen)))
            matrix = self.c.new_zeros(factors.shape)
            factors.write(matrix)
            return matrix
        if function.batches_rows is not False and len(self.c if chosen is None else chosen) > 1:
            try:
                with function.named:
                    return self._batched(chosen)
            except torch.OutOfMemoryError:
                raise
            except RuntimeError as error:
                function.batches_rows = False
                function.note("vmap cannot batch its backward pass, so J is formed row by row", error)
        return torch.stack([self.transpose(row) for row in self._identity(chosen)])

    def _batched(self, chosen: Tensor | None) -> Tensor:
        function = self.function
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*performance drop")
            by_points = function.pointwise and function.route == "func" and chosen is None
            matrix = self._by_points() if by_points else self._by_rows(chosen)
        if function.batches_rows is None:  # vmap gets some operations wrong without a word, cdist among them
            w = torch.arange(1, len(matrix) + 1, dtype=self.c.dtype, device=self.c.device).sin_()
            size, whole = matrix.norm(), w if chosen is None else torch.zeros_like(self.c).index_copy_(0, chosen, w)
            if (w @ matrix - self.transpose(whole)).norm() > max(self.eps**0.5, 16 * self.eps) * size:
                raise RuntimeError("its result disagrees with Jᵀw")
            function.batches_rows = True if size > 0 else None
        return matrix

    def _identity(self, chosen: Tensor | None) -> Tensor:
        rows = torch.arange(len(self.c), device=self.c.device)
        return ((rows if chosen is None else chosen)[:, None] == rows).to(self.c.dtype)

    def _by_rows(self, chosen: Tensor | None = None) -> Tensor:
        batch = max(1, min(_ROWS_PER_BATCH, _ENTRIES_PER_BATCH // len(self._x)))
        one_row = self._pullback.batchable if isinstance(self._pullback, _AutogradPullback) else self.transpose
        return torch.cat([torch.vmap(one_row)(rows) for rows in self._identity(chosen).split(batch)])

    def _by_points(self) -> Tensor:
        function, flat = self.function, self.flat

        def rows(x: Tensor, *point: Tensor) -> Tensor:
            with function.substituted(flat.tensors, flat.unflatten(x)) as inputs:
                return function.lay_out(function.fn(inputs[0], *point), x).rows

        points = function.inputs()[1:]
        if any(tensor.requires_grad for tensor in points):  # the points may be parameters themselves
            return self._by_rows()
        count, sizes = len(points[0]), [leaf.size // len(points[0]) for leaf in self.leaves]
        gradient = torch.func.grad(lambda *a: rows(*a)[0]) if sum(sizes) == 1 else torch.func.jacrev(rows)
        over_points = torch.vmap(lambda *point: gradient(self._x, *point), randomness="different")
        by_point = function.isolated(self._random, lambda: over_points(*points))
        pieces = [piece.flatten(0, 1) for piece in by_point.reshape(count, -1, flat.size).split_with_sizes(sizes, 1)]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces)


class _AutogradPullback:
    """Only the first product looks at each parameter's part; later ones join the parts in one call."""

    def __init__(self, rows: Tensor, function: ConstraintFunction, flat: FlatParameters) -> None:
        self._rows, self._function, self._flat = rows, function, flat
        self._zeros: dict[int, Tensor] | None = None  # for the parameters that the rows do not depend on
        self._plain = False

    def _parts(self, w: Tensor, keep_graph: bool) -> list[Any]:
        with self._function.backward_shield():
            return list(
                torch.autograd.grad(
                    self._rows, self._flat.tensors, w, retain_graph=True, create_graph=keep_graph, allow_unused=True
                )
            )

    def batchable(self, w: Tensor) -> Tensor:
        """Jᵀw in operations that `vmap` can batch."""
        return self._flat.concatenate(self._parts(w, False))

    def __call__(self, w: Tensor, keep_graph: bool) -> Tensor:
        tensors, parts = self._flat.tensors, self._parts(w, keep_graph)
        if self._zeros is None:
            unused = [index for index, part in enumerate(parts) if part is None]
            if len(unused) == len(parts):
                raise _independent(self._function.name)
            self._zeros = {index: torch.zeros_like(tensors[index]) for index in unused}
            self._plain = self._flat.uniform and not any(part is not None and part.is_sparse for part in parts)
        for index, zeros in self._zeros.items():
            parts[index] = zeros
        return internals.flatten(parts) if self._plain else self._flat.flatten(parts)


def _own_copy(rows: Tensor) -> Tensor:
    """Detach, and copy if `rows` is a parameter or a view of one, whose values are about to change."""
    return rows.detach().clone() if internals.view_base(rows).is_leaf or not rows.is_contiguous() else rows.detach()


def _next_route(function: ConstraintFunction) -> Route | None:
    if function.route == "func":
        return "autograd"
    return "loop" if function.route == "autograd" and function.pointwise else None


class _OutOfReach(Exception):
    """`torch.func` ran the function, but could not see all that it depends on."""


def _independent(name: str) -> ValueError:
    return ValueError(
        f"{label(name)} does not depend on any trainable parameter of this optimizer: its value is constant or "
        "detached. Look for .detach(), torch.no_grad(), frozen parameters, torch.cond (write a Python if or "
        "torch.where), or a function that closes over another "
        "copy of the model (deepcopy does not copy closures; use Constraint(fn, model))."
    )
