"""nn.MultiheadAttention with its projections as calls of modules, which PyTorch's own hides."""

from collections.abc import Sequence
from math import inf

import torch
from torch import nn

from shflbw.torch._products import projections_of

_SEPARATE_WEIGHTS = ("q_proj_weight", "k_proj_weight", "v_proj_weight")


def input_weights_of(attention: nn.MultiheadAttention) -> tuple[str, ...]:
    return ("in_proj_weight",) if attention._qkv_same_embed_dim else _SEPARATE_WEIGHTS


def _project(attention: nn.MultiheadAttention, *inputs: torch.Tensor) -> list[torch.Tensor]:
    """Queries, keys and values. Each distinct input passes the whole of a stacked weight."""
    projections = projections_of(attention)

    def product(name: str, input: torch.Tensor) -> torch.Tensor:
        if name in projections:
            return projections[name](input)
        bias = attention.in_proj_bias if name == "in_proj_weight" else None
        return nn.functional.linear(input, getattr(attention, name), bias)

    if attention._qkv_same_embed_dim:
        distinct = [one for part, one in enumerate(inputs) if _first_of(one, inputs) == part]
        stacked = [product("in_proj_weight", input).chunk(3, -1) for input in distinct]
        return [stacked[_first_of(one, distinct)][part] for part, one in enumerate(inputs)]
    outputs = list(map(product, _SEPARATE_WEIGHTS, inputs))
    if attention.in_proj_bias is None:
        return outputs
    return list(map(torch.add, outputs, attention.in_proj_bias.chunk(3)))


def _first_of(tensor: torch.Tensor, tensors: Sequence[torch.Tensor]) -> int:
    return [tensor is other for other in tensors].index(True)


def _additive(mask: torch.Tensor, like: torch.Tensor) -> torch.Tensor:
    if mask.is_floating_point():
        return mask.to(like.dtype)
    return like.new_zeros(mask.shape).masked_fill(mask, -inf)


def _joint_mask(
    queries: torch.Tensor, padding: torch.Tensor | None, mask: torch.Tensor | None
) -> torch.Tensor | None:
    """It broadcasts over scores [examples, heads, queries, keys]."""
    if mask is not None:
        mask = _additive(mask, queries)
        mask = mask.unflatten(0, queries.shape[:2]) if mask.dim() == 3 else mask
    if padding is None:
        return mask
    padding = _additive(padding, queries).view(len(queries), 1, 1, -1)
    return padding if mask is None else mask + padding


def _attend_nested(attention: nn.MultiheadAttention, tokens: torch.Tensor) -> torch.Tensor:
    """nn.TransformerEncoder turns a padded batch into such a tensor."""
    lengths = torch.tensor([len(sequence) for sequence in tokens.unbind()], device=tokens.device)
    padded = tokens.to_padded_tensor(0)
    padding = torch.arange(padded.shape[1], device=tokens.device) >= lengths[:, None]
    output = attend(attention, padded, padded, padded, padding, need_weights=False)[0]
    return torch.nested.as_nested_tensor(
        [sequence[:length] for sequence, length in zip(output, lengths.tolist(), strict=True)]
    )


def attend(
    attention: nn.MultiheadAttention,
    query: torch.Tensor,
    key: torch.Tensor,
    value: torch.Tensor,
    key_padding_mask: torch.Tensor | None = None,
    need_weights: bool = True,
    attn_mask: torch.Tensor | None = None,
    average_attn_weights: bool = True,
    is_causal: bool = False,
) -> tuple[torch.Tensor, torch.Tensor | None]:
    """As nn.MultiheadAttention.forward, where `is_causal` only describes `attn_mask`."""
    if query.is_nested:
        return _attend_nested(attention, query), None
    if is_causal and attn_mask is None:
        raise RuntimeError("is_causal is only a hint about attn_mask, so give that too")
    is_batched = query.dim() == 3
    swaps_axes = is_batched and not attention.batch_first

    def by_head(tokens: torch.Tensor) -> torch.Tensor:
        """To [examples, heads, tokens, width]."""
        tokens = tokens.transpose(0, 1) if swaps_axes else tokens if is_batched else tokens[None]
        return tokens.unflatten(-1, (attention.num_heads, -1)).transpose(1, 2)

    queries, keys, values = map(by_head, _project(attention, query, key, value))
    mask = _joint_mask(queries, key_padding_mask, attn_mask)
    extra: list[tuple[torch.Tensor, ...]] = []
    if attention.bias_k is not None and attention.bias_v is not None:
        extra.append((attention.bias_k, attention.bias_v))
    if attention.add_zero_attn:
        extra.append((keys.new_zeros(attention.embed_dim),) * 2)
    for pair in extra:
        keys, values = (
            torch.cat([own, row.view(attention.num_heads, 1, -1).expand_as(own[:, :, :1])], 2)
            for own, row in zip((keys, values), pair, strict=True)
        )
        mask = None if mask is None else nn.functional.pad(mask, (0, 1))

    dropout = attention.dropout if attention.training else 0.0
    weights = None
    if need_weights:
        scores = queries * queries.shape[-1] ** -0.5 @ keys.mT
        weights = (scores if mask is None else scores + mask).softmax(-1)
        weights = nn.functional.dropout(weights, dropout)
        mixed = weights @ values
        weights = weights.mean(1) if average_attn_weights else weights
        weights = weights if is_batched else weights[0]
    else:
        mixed = nn.functional.scaled_dot_product_attention(queries, keys, values, mask, dropout)
    mixed = mixed.transpose(1, 2).flatten(2)
    mixed = mixed.transpose(0, 1) if swaps_axes else mixed if is_batched else mixed[0]
    return attention.out_proj(mixed), weights
