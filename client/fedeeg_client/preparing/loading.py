"""From a site's folder to prepared patients."""

import hashlib
import json
import re
from collections.abc import Callable, Sequence
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

from fedeeg_client.cohort import Block, Cohort, Patient
from fedeeg_client.preparing.paper import paper_image, paper_starts
from fedeeg_client.preparing.spectrogram import spectrogram
from fedeeg_common.errors import InputError
from fedeeg_common.files import write_bytes, write_json
from fedeeg_common.montage import CLASSIC
from fedeeg_common.representation import Representation

_OLD = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
_SUFFIXES = (".edf", ".bdf", ".vhdr", ".set", ".fif")


def _index(name: str, montage: Sequence[str]) -> int:
    key = name.lower().removeprefix("eeg ").split("-")[0].strip(". ")
    names = [electrode.lower() for electrode in montage]
    key = _OLD.get(key, key)
    return names.index(key) if key in names else -1


def _files(path: Path) -> list[Path]:
    found = [path] if path.is_file() else sorted(path.rglob("*"))
    return [file for file in found if file.suffix.lower() in _SUFFIXES]


def prepare_recording(
    path: Path, *, representation: Representation, montage: Sequence[str], cache: Path
) -> Block:
    """Prepare one recording, or find it in the cache."""
    body = path.with_suffix(".eeg") if path.suffix == ".vhdr" else path
    settings = f"0{representation.model_dump_json()}{list(montage)}".encode()
    entry = cache / (hashlib.sha256(body.read_bytes() + settings).hexdigest() + ".json")
    if not entry.exists():
        import mne

        raw = mne.io.read_raw(path, verbose="error")
        picks = {_index(name, montage): row for row, name in enumerate(raw.ch_names)}
        channels = sorted(index for index in picks if index >= 0)
        if not channels:
            raise InputError(f"{path} has no electrode of the montage.")
        data = (raw.get_data([picks[index] for index in channels]) * 1e6).astype(np.float32)
        classic = [montage[index] in CLASSIC for index in channels]
        if representation.reference == "average" and len(channels) > 1:
            data -= data[classic if any(classic) else slice(None)].mean(0)
        ratio = Fraction(representation.sfreq / raw.info["sfreq"]).limit_denominator(5000)
        data -= data.mean(1, keepdims=True)
        data = signal.resample_poly(data, ratio.numerator, ratio.denominator, axis=1)
        size, hop = representation.n_times, round(representation.hop_s * representation.sfreq)
        starts = list(range(0, data.shape[1] - size + 1, hop))
        if representation.kind == "paper":
            starts = paper_starts(data.shape[1], size, hop)
            data = np.pad(data, ((0, 0), (0, size)))
        if not starts:
            raise InputError(f"{path} is shorter than one window.")
        samples = np.stack([data[:, start : start + size] for start in starts])
        if representation.kind == "paper":
            samples = paper_image(samples)
        elif representation.kind == "spectrogram":
            samples = spectrogram(samples, representation)
        write_bytes(entry.with_suffix(".f32"), samples.astype("<f4").tobytes())
        write_json(entry, {"shape": samples.shape, "channels": channels})
    stored = json.loads(entry.read_text())
    shape = tuple(stored["shape"])
    valid = np.ones(shape[:2], bool)
    return Block(entry.with_suffix(".f32"), shape, np.array(stored["channels"]), valid)


def load_unlabelled(
    path: Path, *, representation: Representation, montage: Sequence[str], cache: Path
) -> Cohort:
    """Prepare a recording, a feature table or a folder, with labels where they are known."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Check its name.")
    labels: dict[str, str] = {}
    for table in path.glob("participants.?sv"):
        rows = pd.read_csv(table, sep=None, engine="python", dtype=str)
        labels = dict(zip(rows["participant_id"], rows["group"].str.lower(), strict=True))
    blocks: dict[str, list[Block]] = {}
    left_out, features = [], []
    table = path if path.suffix == ".csv" else path / "features.csv"
    if table.exists():
        rows = pd.read_csv(table, dtype={"participant_id": str})
        features = sorted(rows.columns[2:])
        rows["channel"] = [_index(name, montage) for name in rows["channel"]]
        for person, own in rows[rows.channel >= 0].sort_values("channel").groupby("participant_id"):
            values = own[features].to_numpy(np.float32)[None]
            valid = np.ones(values.shape[:2], bool)
            blocks[str(person)] = [Block(values, values.shape, own.channel.to_numpy(), valid)]
    for file in _files(path):
        try:
            block = prepare_recording(
                file, representation=representation, montage=montage, cache=cache
            )
            blocks.setdefault(re.split("_", file.stem)[0], []).append(block)
        except InputError as error:
            left_out.append(str(error))
    if not blocks:
        raise InputError("\n".join([f"{path} holds nothing usable.", *left_out]))
    known = {person: int(word not in ("control", "hc")) for person, word in labels.items()}
    words = {known[person]: word for person, word in labels.items()}
    patients = tuple(Patient(key, known.get(key), tuple(blocks[key])) for key in sorted(blocks))
    content = [(p.participant_id, p.label, [str(b.source) for b in p.blocks]) for p in patients]
    names = (words.get(0, "control"), words.get(1, "case"))
    fingerprint = hashlib.sha256(repr(content).encode()).hexdigest()
    return Cohort(patients, tuple(features), names, fingerprint, tuple(left_out))


def load_cohort(
    folder: Path, *, representation: Representation, montage: Sequence[str], cache: Path
) -> Cohort:
    """Prepare a site's labelled patients."""
    found = load_unlabelled(folder, representation=representation, montage=montage, cache=cache)
    patients = tuple(patient for patient in found.patients if patient.label is not None)
    if not patients:
        raise InputError(f"{folder} has no labelled patient. Add participants.csv.")
    return Cohort(patients, found.features, found.class_names, found.fingerprint, found.left_out)


def prepare_site(
    folder: Path,
    *,
    representation: Representation,
    montage: Sequence[str],
    cache: Path,
    part: tuple[int, int] = (0, 1),
    on_file: Callable[[], None] | None = None,
) -> None:
    """Fill the cache for every n-th file."""
    for file in _files(folder)[part[0] :: part[1]]:
        try:
            prepare_recording(file, representation=representation, montage=montage, cache=cache)
        except InputError:
            continue
        finally:
            if on_file:
                on_file()
