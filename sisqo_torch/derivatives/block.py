"""One constraint function linearized at one point: a single recorded graph serves every product."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import compress

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from sisqo_torch import internals
from sisqo_torch.constraints.structure import CLOSURE, label
from sisqo_torch.derivatives.domain import SizeChanged
from sisqo_torch.derivatives.factors import Factors
from sisqo_torch.derivatives.function import ConstraintFunction, Mode, Value, raise_if_out_of_memory
from sisqo_torch.derivatives.isolation import RandomState
from sisqo_torch.derivatives.points import ROWS_PER_COLOUR, NoStructure, PointGraph
from sisqo_torch.derivatives.pullback import AutogradPullback, independence_error
from sisqo_torch.derivatives.shape import Shape, shape_of
from sisqo_torch.derivatives.unfactored import unfactored_rows
from sisqo_torch.flat import FlatParameters
from sisqo_torch.linalg.system import Operator

Pullback = Callable[[Tensor, bool], Tensor]  # (w, whether to record a graph) ↦ Jᵀw

_MANY_PASSES = 100  # for the rows of Gauss–Newton's Jacobian, whose step in factors costs about ten


class Block:
    """The value `c` of one function at `x`, and products with its Jacobian there."""

    def __init__(self, function: ConstraintFunction, flat: FlatParameters, x: Tensor, random: RandomState) -> None:
        self.function, self.flat, self.x, self.random = function, flat, x, random
        self.doubts: list[Tensor] | None = None  # as for `PointGraph.factored`
        self._factors: Factors | None = None
        self._forward: Operator | None = None
        value, self.pullback = self._record()
        self.graph = None if function.mode == "func" else value.rows
        self.c = value.rows.detach() if function.mode == "func" else _own_copy(value.rows)
        self.leaves, self.nesting, self.eps = value.leaves, value.nesting, max(value.eps, flat.eps)

    def _record(self) -> tuple[Value, Pullback]:
        """Take the first route that works, and keep to it from now on."""
        function = self.function
        first_mode, first_error = function.mode, None
        try:
            while True:
                try:
                    through = self._through_func if function.mode == "func" else self._through_autograd
                    value, pullback = function.isolated(self.random, through)
                    if function.proven_mode != function.mode and _next_mode(function) and value.rows.numel():
                        pullback(torch.zeros_like(value.rows), False)  # some operations fail only here
                        function.proven_mode = function.mode
                    break
                except (RuntimeError, AttributeError, _OutOfReach) as error:  # get_parameter refuses stand-ins
                    raise_if_out_of_memory(error)
                    if (following := _next_mode(function)) is None:
                        raise
                    function.mode, first_error = following, first_error or str(error)
        except BaseException:
            function.mode = first_mode  # the function itself is at fault, not the route
            raise
        if first_error is not None:
            how = "autograd, one point at a time" if function.mode == "loop" else "autograd"
            function.note(f"torch.func cannot run it, so it goes through {how}", first_error, function.mode == "loop")
        return value, pullback

    def _through_func(self) -> tuple[Value, Pullback]:
        described: list[Value] = []

        def rows(x: Tensor) -> Tensor:
            with self.function.substituted(self.flat, x) as inputs:
                described.append(self.function.call(inputs, x))
            return described[0].rows

        c, pullback = torch.func.vjp(rows, self.x)[:2]
        value = described.pop()
        if c.requires_grad or value.detached:
            raise _OutOfReach("it depends on tensors that are not among its inputs")
        return value._replace(rows=c), lambda w, keep_graph: pullback(w, create_graph=keep_graph)[0]

    def _through_autograd(self) -> tuple[Value, Pullback]:
        value = self.function.call(self.function.inputs(), self.x)
        if value.detached:
            raise independence_error(value.detached[0])
        return value, AutogradPullback(value.rows, self.function, self.flat)

    def walkable(self) -> Tensor:
        """Its value with a graph of plain autograd. That of `torch.func` cannot be walked."""
        return self.function.isolated(self.random, self._through_autograd)[0].rows if self.graph is None else self.graph

    def shape(self) -> Shape:
        if self.function.shape is None:
            self.function.shape = shape_of(self.walkable())
        return self.function.shape

    def reached(self, tensors: Sequence[Tensor]) -> list[bool]:
        """Which of these parameters its graph leads to."""
        graph = self.walkable()
        with self.function.named, self.function.backward_shield():
            found = torch.autograd.grad(graph, tensors, self.c, retain_graph=True, allow_unused=True)
        return [part is not None for part in found]

    def reaches_outside(self) -> bool:
        """Whether it leads to a parameter that is not in the vector. One that does leaves `torch.func`'s route."""
        return bool(self.flat.outside and self.graph is not None and any(self.reached(self.flat.outside)))

    def narrowed(self) -> "Block":
        """The same function of only those parameters that its graph reaches, where that is known."""
        flat = self.flat
        if self.graph is None or flat.box is not None:
            return self
        reached = list(compress(flat.tensors, self.reached(flat.tensors)))
        if len(reached) in (0, len(flat.tensors)):
            return self
        return Block(self.function, own := FlatParameters(reached), own.values(), self.random)

    def transpose(self, w: Tensor) -> Tensor:
        """Return Jᵀw, which may share memory with w."""
        with self.function.named:
            return self.pullback(w, False)

    def add_transposed(self, w: Tensor, total: Tensor) -> None:
        with self.function.named:
            if isinstance(self.pullback, AutogradPullback):
                self.pullback.add_to(total, w)
            else:
                total += self.pullback(w, False)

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
            except RuntimeError as error:
                raise_if_out_of_memory(error)
                self.use_differences(error)
        reach = self.eps ** (1 / 3) * (1 + self.x.norm() / len(v) ** 0.5) * len(v) ** 0.25
        h = reach / v.norm().clamp_min(torch.finfo(v.dtype).tiny ** 0.5)
        centre = self.x if self.flat.box is None else self.flat.box.narrowed(h * v.abs()).clamped(self.x)
        return (self.value_at(centre + h * v) - self.value_at(centre - h * v)) / (2 * h)

    def use_differences(self, cause: object) -> None:
        self.function.uses_differences = True
        self.function.note(
            "its backward pass cannot be differentiated, so Jv comes from finite differences", cause, True
        )

    def _transposed_pullback(self) -> Operator:
        origin = torch.zeros_like(self.c, requires_grad=True)
        if isinstance(self.pullback, AutogradPullback):
            return self.pullback.transposed(origin)
        with torch.enable_grad():
            image = get_gradient_edge(self.pullback(origin, True))  # the tensor is as large as the parameters
        return lambda v: torch.autograd.grad([image], origin, [v], retain_graph=True)[0]

    @contextmanager
    def moved_to(self, point: Tensor) -> Iterator["Block"]:
        """Linearize at `point` with the same random draws, for as long as the parameters are held there."""
        with self.flat.visiting(point, self.x):
            yield Block(self.function, self.flat, self.flat.inside(point), self.random)

    def value_at(self, point: Tensor) -> Tensor:
        with self.flat.visiting(point, self.x):
            return self.value_here()

    def value_here(self) -> Tensor:
        """Evaluate at whatever the parameters hold, with the random draws of this linearization."""
        function = self.function
        with function.named:
            rows = function.isolated(self.random, lambda: function.call(function.inputs(), self.x).rows)
        if rows.shape != self.c.shape:
            raise SizeChanged(
                f"{label(function.name)} returned {len(self.c)} values and then {len(rows)} within one step. "
                "Its size may change between steps only."
            )
        return _own_copy(rows)

    def distrust_factors(self) -> None:
        """Drop those that were taken on trust. The next ones are checked at once."""
        self._factors = self.doubts = None

    def factors(self) -> Factors | None:
        """Return J in factors, or `None` if it has no such form or too few rows to gain by one."""
        function = self.function
        if self._factors is None and function.by_points and len(self.c) >= 2 * ROWS_PER_COLOUR:
            try:
                graph = self.walkable()
                with function.named, function.backward_shield():
                    by_points = PointGraph(graph, self.flat, self.random.seed, function.derives)
                    self._factors, function.structure = by_points.factored(function.structure, self.doubts)
            except (NoStructure, RuntimeError) as error:
                raise_if_out_of_memory(error)
                if not (self.c.sum() + self.transpose(torch.ones_like(self.c)).sum()).isfinite():
                    return None  # a NaN says nothing about the structure, and the step is about to report it
                if function.derives:
                    function.derives = False
                    return self.factors()
                function.by_points = False
                is_costly = function.name == CLOSURE and min(len(self.c), len(self.x)) > _MANY_PASSES
                function.note("J does not come in factors by points, so it takes the general route", error, is_costly)
        return self._factors

    def dense(self, chosen: Tensor | None = None) -> Tensor:
        """Return J, or these rows of it, by the fastest way that works for this function."""
        if factors := self.factors():
            factors = factors if chosen is None else factors.of_rows(chosen, self.c.new_ones(len(chosen)))
            matrix = self.c.new_zeros(factors.shape)
            factors.write(matrix)
            return matrix
        return unfactored_rows(self, chosen)


def _own_copy(rows: Tensor) -> Tensor:
    """Detach, and copy if `rows` is a parameter or a view of one, whose values are about to change."""
    return rows.detach().clone() if internals.view_base(rows).is_leaf or not rows.is_contiguous() else rows.detach()


def _next_mode(function: ConstraintFunction) -> Mode | None:
    if function.mode == "func":
        return "autograd"
    return "loop" if function.mode == "autograd" and function.pointwise else None


class _OutOfReach(Exception):
    """`torch.func` ran the function, but could not see all that it depends on."""
