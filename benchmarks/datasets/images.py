"""The image data sets, as rows of pixels between 0 and 1."""

import gzip
import io
import re
import zipfile
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ..console import say
from ..errors import UserError
from ..files import write_array, write_atomically
from .download import DataFolder, Source, checked_name, reading
from .types import Counted, Matrix

NAMES = ("mnist", "coil100", "digits")

MNIST_TERMS = "MNIST is by LeCun, Cortes and Burges, under CC BY-SA 3.0."
COIL100 = Source(
    "coil100",
    "coil-100.zip",
    ("http://www.cs.columbia.edu/CAVE/databases/SLAM_coil-20_coil-100/coil-100/coil-100.zip",),
    "sha256:fcb4b8b01c0778f416d8d7a09f45082c4f7075cc74743dcddd5c44307bd4afe7",
    "COIL-100 is by Nene, Nayar and Murase, for research use.",
)
COIL100_IMAGES = 7200
_COIL100_VIEWS = 72
_COIL100_CACHE = "coil100/gray32.npy"


def load(name: str | None, folder: DataFolder, dtype: torch.dtype) -> Matrix:
    """With no name: MNIST, or digits if MNIST cannot be had.

    `torch.uint8` leaves the pixels as they are stored: bytes to 255, but float64 to 1 for digits.
    """
    if name is None:
        try:
            return load("mnist", folder, dtype)
        except UserError as error:
            say(f"MNIST is not available: {error}\nRunning on digits instead.")
            name = "digits"
    if name == "coil100":
        name, pixels = coil100(folder)
        # Only in a whole copy does an image's place tell its object.
        objects = torch.arange(len(pixels)) // _COIL100_VIEWS + 1
        classes = {"object": objects} if name == "coil100" else {}
    else:
        pixels, shown = digits() if name == "digits" else mnist(folder)
        classes = {"digit": shown}
    rows = pixels
    if dtype != torch.uint8:
        rows = pixels.to(dtype) if name == "digits" else pixels.to(dtype).div_(255)
    labels = {key: list(map(str, values.tolist())) for key, values in classes.items()}
    names = [f"pixel {number}" for number in Counted(rows.shape[1])]
    return Matrix(name, rows, names, {"row": Counted(len(rows)), **labels})


def digits() -> tuple[Tensor, Tensor]:
    from sklearn.datasets import load_digits  # slow to import

    pixels, labels = load_digits(return_X_y=True)
    return torch.from_numpy(pixels / 16), torch.from_numpy(labels).long()


def mnist(folder: DataFolder, train: bool = True) -> tuple[Tensor, Tensor]:
    """Bytes and labels. The addresses, checksums, layout and reader are torchvision's."""
    from torchvision.datasets import MNIST  # slow to import

    def is_unpacked(root: Path) -> bool:
        return all(
            (root / "MNIST/raw" / file).with_suffix("").exists() for file, _ in MNIST.resources
        )

    root = folder.root if is_unpacked(folder.root) else folder.writable
    if not is_unpacked(root):
        # torchvision's own download has no time-out, and keeps a file that it half unpacked.
        for file, md5 in MNIST.resources:
            urls = tuple(mirror + file for mirror in MNIST.mirrors)
            packed = folder.fetch(Source("MNIST/raw", file, urls, f"md5:{md5}", MNIST_TERMS))
            with reading(packed):
                content = gzip.decompress(packed.read_bytes())
            write_atomically((root / "MNIST/raw" / file).with_suffix(""), content)
    with reading(root / "MNIST/raw", AssertionError, RuntimeError, TypeError, KeyError):
        data = MNIST(root, train=train)
    return data.data.flatten(1), data.targets


def coil100(folder: DataFolder) -> tuple[str, Tensor]:
    """Gray 32×32 bytes, by object and then by angle."""
    if cache := folder.find(_COIL100_CACHE):
        with reading(cache):
            pixels = np.load(cache, allow_pickle=False)
            if pixels.dtype != np.uint8 or pixels.shape != (COIL100_IMAGES, 1024):
                raise ValueError(f"it holds {pixels.dtype} in the shape {pixels.shape}")
        return "coil100", torch.from_numpy(pixels)
    source = folder.find("coil100/coil-100", "coil-100") or folder.fetch(COIL100)
    with reading(source):
        pixels = _shrink(source)
    name = checked_name("coil100", len(pixels), COIL100_IMAGES, "images")
    if name == "coil100":
        write_array(folder.writable / _COIL100_CACHE, pixels)
    return name, torch.from_numpy(pixels)


def _shrink(source: Path) -> np.ndarray:
    files = (source if source.is_dir() else zipfile.Path(source, "coil-100/")).iterdir()
    views = {
        (int(match[1]), int(match[2])): file
        for file in files
        if (match := re.fullmatch(r"obj(\d+)__(\d+)\.png", file.name))
    }
    if not views:
        raise ValueError("it holds no image named like obj1__0.png")
    rows = []
    for view in sorted(views):
        with reading(views[view]), Image.open(io.BytesIO(views[view].read_bytes())) as image:
            rows.append(np.asarray(image.convert("L").resize((32, 32), Image.Resampling.BICUBIC)))
    return np.stack(rows).reshape(len(rows), -1)
