"""How much of a model's logit comes from each frequency band, or each column of a table.

A network with frequency-resolved maps gets element-wise Grad-CAM: each activation times its own
gradient. Averaging the gradient over positions first, as the original does, would hide the band
from a head that weighs frequencies differently. Any other network gets gradient times input.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from fedeeg_client.learning.samples import Samples
from fedeeg_client.profiling.sampling import some_samples
from fedeeg_common.arrays import Floats
from fedeeg_common.models.base import Network
from fedeeg_common.representation import Representation
from fedeeg_common.traits import BANDS, band_of, map_layer


@contextmanager
def _tapped(network: Network, layer: str) -> Iterator[list[Tensor]]:
    """Collect what a method of the network returns, as leaves that take a gradient."""
    method, outputs = getattr(network, layer), list[Tensor]()

    def tap(x: Tensor) -> Tensor:
        with torch.no_grad():
            outputs.append(method(x).requires_grad_())
        return outputs[-1].clone()

    setattr(network, layer, tap)
    try:
        yield outputs
    finally:
        delattr(network, layer)


def _gradient(logits: Tensor, leaf: Tensor) -> Tensor:
    return torch.autograd.grad(logits.mean(), leaf)[0].double()


def _by_band(values: Tensor, frequencies: Floats) -> Floats:
    return np.bincount(band_of(frequencies), values.detach().cpu().numpy(), len(BANDS))


def _grad_cam(network: Network, layer: str, x: Tensor, channel: Tensor) -> Floats:
    with _tapped(network, layer) as outputs:
        logits = network(x, channel)
    product = _gradient(logits, outputs[0]) * outputs[0]
    if layer == "first_maps":
        return _by_band(product.sum((0, 2)), 1.0 + 2 * np.arange(product.shape[1]))
    n_rows = product.shape[2]
    centres = (np.arange(n_rows) + 0.5) * network.shape.sfreq / 2 / n_rows
    return _by_band(product.sum((0, 1, 3)), centres)


def _input_gradient(network: Network, x: Tensor, channel: Tensor, kind: str) -> Floats:
    gradient = _gradient(network(x.requires_grad_().clone(), channel), x)
    x, sfreq = x.detach().double(), network.shape.sfreq
    if kind == "table":
        product = gradient * (x - getattr(network, "centre", 0))
        return product.reshape(-1, x.shape[-1]).sum(0).cpu().numpy()
    if kind == "waveform":
        # By Parseval, this divides the sum over time among the frequencies.
        n_times = x.shape[-1]
        product = (torch.fft.fft(gradient).conj() * torch.fft.fft(x)).real / n_times
        frequencies = np.abs(np.fft.fftfreq(n_times, 1 / sfreq))
    elif kind == "paper":
        product, frequencies = (gradient * x).sum(-1), np.arange(1, 129) * sfreq / 256
    else:
        product, frequencies = gradient * x, np.arange(1.0, x.shape[-1] + 1)
    return _by_band(product.reshape(-1, len(frequencies)).sum(0), frequencies)


def evidence(
    network: Network, samples: Samples, representation: Representation, *, table: bool
) -> Floats | None:
    """A patient's evidence for being a case, in logits. None if the network has no gradient."""
    device = next(network.parameters()).device
    x, channel = (torch.from_numpy(values).to(device) for values in some_samples(samples))
    layer = map_layer(type(network))
    try:
        with torch.enable_grad():  # type: ignore[no-untyped-call]
            if layer:
                found = _grad_cam(network, layer, x, channel.long())
            else:
                kind = "table" if table else representation.kind
                found = _input_gradient(network, x, channel.long(), kind)
    except RuntimeError:
        return None
    return found if np.isfinite(found).all() else None
