"""The default transform: log power relative to the window's mean."""

import numpy as np
from scipy import fft, signal

from fedeeg_common.arrays import Floats
from fedeeg_common.representation import Representation


def spectrogram(windows: Floats, representation: Representation) -> Floats:
    """Turn windows (..., n_times) into (..., frequencies, frames), in 1 Hz steps from 1 Hz."""
    n_freqs, n_frames = representation.shape
    size = representation.sfreq
    frames = np.lib.stride_tricks.sliding_window_view(windows, size, axis=-1)
    frames = frames[..., :: size // 2, :][..., :n_frames, :]
    taper = signal.get_window("hann", size).astype(np.float32)
    spectra = fft.rfft((frames - frames.mean(-1, keepdims=True)) * taper)[..., 1 : n_freqs + 1]
    power = spectra.real**2 + spectra.imag**2
    power /= power.mean((-2, -1), keepdims=True) + np.finfo(np.float32).tiny
    return np.ascontiguousarray(np.log10(power + 1e-6).swapaxes(-2, -1), dtype=np.float32)
