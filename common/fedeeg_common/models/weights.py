"""A network's state as one float32 vector, which is how it travels."""

import numpy as np
import torch
from torch import Tensor, nn

from fedeeg_common.arrays import Floats


def _tensors(network: nn.Module) -> list[Tensor]:
    return [t for t in network.state_dict().values() if t.is_floating_point()]


def get_weights(network: nn.Module) -> Floats:
    """A copy of the parameters and floating-point buffers."""
    return torch.cat([tensor.reshape(-1) for tensor in _tensors(network)]).float().cpu().numpy()


def set_weights(network: nn.Module, weights: Floats) -> None:
    """Load what `get_weights` gave for a network of the same build."""
    tensors = _tensors(network)
    parts = torch.from_numpy(np.array(weights, np.float32)).split([t.numel() for t in tensors])  # type: ignore[no-untyped-call]
    for tensor, part in zip(tensors, parts, strict=True):
        tensor.copy_(part.view(tensor.shape))
