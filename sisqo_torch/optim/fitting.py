"""Keeps the state in line with parameters and constraints that change between steps."""

import math

import torch

from sisqo_torch.constraints.linearization import Linearization
from sisqo_torch.optim import checkpoint
from sisqo_torch.optim.groups import Groups
from sisqo_torch.optim.state import State
from sisqo_torch.options import Options
from sisqo_torch.step.jacobian_cache import JacobianCache
from sisqo_torch.step.records import Memory


def fitted(state: State, linearization: Linearization, groups: Groups, options: Options) -> tuple[State, Memory]:
    """Return the state and its memory, adapted to the parameters and constraints as they are now."""
    flat, ranks = groups.flat, linearization.ranks
    if state.memory is not None and (state.memory.y.device, state.memory.y.dtype) != (flat.device, flat.dtype):
        state = checkpoint.moved(state, flat.device, flat.dtype)
    memory, leaves, nesting = state.memory, linearization.leaves, linearization.nesting
    if memory is None:
        memory = Memory(torch.zeros_like(linearization.c), options.merit_parameter, options.ratio_parameter)
        return state._replace(trainable=groups.trainable, leaves=leaves, nesting=nesting, memory=memory), memory
    resized = leaves != state.leaves
    if ranks.size > 1:
        resized = bool(ranks.read(maxima=[memory.y.new_full((), resized)])[0])
    if resized:
        memory = memory._replace(y=torch.zeros_like(linearization.c), kkt_norm=math.inf, cache=JacobianCache())
        state = state._replace(leaves=leaves, nesting=nesting, resized=True, memory=memory)
    if groups.trainable != state.trainable:
        memory = memory._replace(kkt_norm=math.inf, cache=JacobianCache())
        moments = state.moments and groups.carry_over(state.moments, state.trainable, state.steps)
        gentle_start = state.gentle_start._replace(last_step=None)
        state = state._replace(
            trainable=groups.trainable, moments=moments, pairs=None, memory=memory, gentle_start=gentle_start
        )
    return state, memory
