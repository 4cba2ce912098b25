"""The shared operations as operators of PyTorch, in the namespace ``torch.ops.ringpass``."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._common._arguments import as_workers
from .._layers import _discrete, _gaussian
from .._layers._operation import NO_SECOND_DERIVATIVE, Operation, padded, shapes_of
from ._tensors import result_dtype

Call = Callable[..., tuple[Tensor, ...]]
# Dynamo cannot follow an autograd function's own vmap rule; the stages after it can.
_opaque: Callable[[Any], Any] = torch.compiler.allow_in_graph


def _empty_results(operation: Operation, arguments: Sequence[Any], device: Any) -> list[Tensor]:
    *operands, wanted, _ = arguments
    # Masks and states, the operands of one axis, have no say in the type.
    ranks = operation.operands.values()
    real = result_dtype(x for x, rank in zip(operands, ranks, strict=True) if rank > 1)
    shapes = operation.result_shapes(shapes_of(operands), wanted)
    return [
        torch.empty(shape, dtype=real if kind == "f" else torch.int64, device=device)
        for shape, kind in zip(shapes, operation.kinds, strict=True)
    ]


def _as_array(tensor: Tensor | None) -> Any:
    if tensor is None:
        return None
    if tensor.is_floating_point() and tensor.element_size() < 4:
        tensor = tensor.float()
    return tensor.numpy(force=True)


def _compute(operation: Operation, *arguments: Any) -> Any:
    results = _empty_results(operation, arguments, "cpu")
    if results[0].numel():
        operands = map(_as_array, arguments[:-2])
        operation.fill([result.numpy() for result in results], *operands, workers=arguments[-1])
    if not arguments[0].is_cpu:
        results = [result.to(arguments[0].device) for result in results]
    return _returned(results)


def _returned(results: list[Tensor]) -> Any:
    return tuple(results) if len(results) > 1 else results[0]


def _mapped(operation: Operation, call: Any, _: Any, dims: Any, *arguments: Any) -> Any:
    """The rule for vmap: the mapped axis becomes the first batch axis."""
    *operands, wanted, workers = arguments
    each = list(zip(operands, dims, operation.operands.values(), strict=False))
    axes = max(x.ndim - (dim is not None) - rank for x, dim, rank in each if x is not None)
    for index, (operand, dim, rank) in enumerate(each):
        if dim is not None:
            moved = operand.movedim(dim, 0)
            operands[index] = moved.reshape(len(moved), *padded(moved.shape[1:], axes + rank))
    results = call(*operands, wanted, workers)
    return results, (0,) * len(results) if isinstance(results, tuple) else 0


def _define(operation: Operation) -> Any:
    """An operator that takes the operands, which gradients are wanted, and the workers."""
    operands = "".join(f"Tensor? {name}, " for name in operation.operands)
    results = ", ".join("Tensor" for _ in operation.kinds)
    operator = torch.library.custom_op(
        f"ringpass::{operation.name}",
        lambda *arguments: _compute(operation, *arguments),
        mutates_args=(),
        schema=f"({operands}bool[] wanted, int workers) -> ({results})",
        tags=(torch.Tag.cudagraph_unsafe,),
    )
    operator.register_fake(
        lambda *arguments: _returned(_empty_results(operation, arguments, arguments[0].device))
    )
    operator.register_vmap(partial(_mapped, operation, operator))
    return operator


def _differentiable(operation: Operation, operator: Any, keep: Any, backward: Any) -> Any:
    """Register the gradient, and give an autograd function for it.

    The operator alone would fail under `torch.func.grad`, and give zeros in forward mode.
    """
    operator.register_autograd(backward, setup_context=keep)

    class Function(torch.autograd.Function):
        @staticmethod
        def forward(*arguments: Any) -> Any:
            return operator(*arguments)

        @staticmethod
        def vmap(*arguments: Any) -> Any:
            return _mapped(operation, call, *arguments)

        setup_context = staticmethod(keep)

    Function.backward = staticmethod(backward)  # type: ignore[method-assign]
    # Each call of `apply` asks for the signature, which takes longer to find than a small batch.
    Function.forward.__signature__ = inspect.signature(Function.forward)  # type: ignore[attr-defined]
    Function.__name__ = operation.name

    def call(*arguments: Any) -> Any:
        *operands, wanted, workers = arguments
        if torch.is_grad_enabled():
            wanted = [
                on or (operand is not None and operand.requires_grad)
                for on, operand in zip(wanted, operands, strict=False)
            ]
        return Function.apply(*operands, wanted, as_workers(workers))  # type: ignore[no-untyped-call]

    return _opaque(call)


@torch.library.custom_op("ringpass::refuse_derivative", mutates_args=())
def _refuse_derivative(cotangent: Tensor) -> Tensor:
    """An operator, so that a compiled graph raises only if it is run and needs the derivative."""
    if cotangent.any():
        raise NotImplementedError(NO_SECOND_DERIVATIVE)
    return cotangent.new_zeros(())


_refuse_derivative.register_fake(lambda cotangent: cotangent.new_zeros(()))
_refuse_derivative.register_vmap(lambda _, dims, cotangent: (_refuse_derivative(cotangent), None))


class _Gradient(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(gradient: Tensor, source: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Any:
        return None, _refuse_derivative(cotangent.detach())


def as_gradient_of(gradient: Tensor, operands: Sequence[Tensor | None]) -> Tensor:
    """Tie a gradient to its operands, so that differentiating it raises instead of giving zero."""
    if not torch.is_grad_enabled():
        return gradient
    # Sums of no entries cost nothing, and bring every operand into the graph.
    source = sum(x[..., :0].sum() for x in operands if x is not None and x.is_floating_point())
    tied: Tensor = _Gradient.apply(gradient, source.to(gradient))  # type: ignore[no-untyped-call,union-attr]
    return tied


def _with_gradients(operation: Operation) -> Call:
    """An operation that computes its gradients along with its value."""
    operator, count = _define(operation), len(operation.operands)

    def keep(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.wanted, ctx.workers = inputs[count:]
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[:count], *output[1:])

    def backward(ctx: Any, cotangent: Tensor | None, *_: Any) -> Any:
        results: list[Tensor | None] = [None] * (count + 2)
        if cotangent is None:
            return tuple(results)
        saved = ctx.saved_tensors
        operands, gradients = saved[:count], saved[count:]
        needed = list(ctx.needs_input_grad[: len(gradients)])
        # Nested transforms, and traced graphs, hide from the forward pass what will be needed.
        if any(need and not had for need, had in zip(needed, ctx.wanted, strict=True)):
            gradients = operator(*detached(operands), needed, ctx.workers)[1:]
        for index, rank in enumerate(operation.operands.values()):
            if index < len(needed) and needed[index]:
                gradient = as_gradient_of(gradients[index], operands)
                results[index] = _weighted_sum(cotangent, gradient, rank, operands[index])
        return tuple(results)

    call: Call = _differentiable(operation, operator, keep, backward)
    return call


def _weighted_sum(weights: Tensor, gradient: Tensor, rank: int, operand: Tensor) -> Tensor:
    """Each ring's gradient times its weight, summed over the rings that share an entry."""
    product = weights.reshape((*weights.shape, *(1,) * rank)) * gradient
    return product.sum_to_size(operand.shape).to(operand)


def detached(operands: Sequence[Tensor | None]) -> list[Tensor | None]:
    return [None if operand is None else operand.detach() for operand in operands]


@_opaque
def decode(operands: Sequence[Tensor | None], workers: int) -> Any:
    return _decode(*detached(operands), [], as_workers(workers))[1]


def _keep_solution(ctx: Any, inputs: Any, output: Tensor) -> None:
    ctx.workers = inputs[-1]
    ctx.save_for_backward(*inputs[:3], output)


def _solve_backward(ctx: Any, cotangent: Tensor) -> Any:
    *operands, x = ctx.saved_tensors
    u = solve(*operands[:2], cotangent, [], ctx.workers)
    if not any(ctx.needs_input_grad[:2]):
        return None, None, u.sum_to_size(operands[2].shape), None, None
    gradients = _gaussian.solve_gradients(torch, x, u)
    each = zip(gradients, operands, ctx.needs_input_grad, strict=False)
    return *(g.sum_to_size(x.shape).to(x) if need else None for g, x, need in each), None, None


log_partition = _with_gradients(_discrete.LOG_PARTITION)
logdet = _with_gradients(_gaussian.LOGDET)
_decode = _define(_discrete.DECODE)
solve = _differentiable(_gaussian.SOLVE, _define(_gaussian.SOLVE), _keep_solution, _solve_backward)
