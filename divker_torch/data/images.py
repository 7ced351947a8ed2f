"""Reads a user's images from a folder or an array file."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from divker_torch.data import files
from divker_torch.errors import DivkerError, check_count, notify
from divker_torch.limits import MAX_DATA_VALUES, check_limit

_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp")


def read_images(path: str, size: int | None = None, labelled: bool = False) -> tuple[Tensor, list[str] | None]:
    """Images `(n, C, H, W)` in the file's own pixel values, and their labels if asked for."""
    size = None if size is None else check_count("data.size", size, least=2, most=4096)
    images, labels = _read_folder(Path(path), size) if Path(path).is_dir() else _read_array_file(path, size)
    if labelled and labels is None:
        raise DivkerError(
            f"{path} has no labels. Put each class in its own subfolder, or an array `labels` in the .npz file."
        )
    if not images.isfinite().all():
        raise DivkerError(f"The images in {path} hold NaN or infinity. Remove those images.")
    return images, labels if labelled else None


def read_array(path: str) -> tuple[np.ndarray, np.ndarray | None]:
    """The one array of a file, and its `labels` if it has any."""
    if files.kind_of(path) != "array":
        raise DivkerError(f"{path} is not a .npy or .npz file. Give one of those, or a folder of images.")
    arrays = files.read_arrays(path)
    labels = arrays.pop("labels", None)
    if len(arrays) != 1 or next(iter(arrays.values())).dtype.kind not in "biuf":
        raise DivkerError(f"{path} holds the arrays {list(arrays)}, but one of numbers is expected, beside `labels`.")
    return next(iter(arrays.values())), labels


def channels_first(images: Tensor) -> Tensor:
    if images.ndim == 3:
        return images[:, None]
    return images.movedim(3, 1).contiguous() if images.shape[3] in (1, 3, 4) and images.shape[1] > 4 else images


def _read_array_file(path: str, size: int | None) -> tuple[Tensor, list[str] | None]:
    array, labels = read_array(path)
    if array.ndim not in (3, 4) or (labels is not None and labels.shape != array.shape[:1]):
        raise DivkerError(
            f"{path} holds an array of shape {array.shape}, but (n, H, W), (n, C, H, W) or (n, H, W, C) is expected, "
            "with n labels if any."
        )
    images = channels_first(torch.from_numpy(array.astype(np.float32)))
    if size:
        _check_size(len(images) * images.shape[1] * size * size)
        images = _resized(images, size)
    return images, None if labels is None else [str(label) for label in labels.tolist()]


def _read_folder(folder: Path, size: int | None) -> tuple[Tensor, list[str] | None]:
    from PIL import Image, ImageOps

    found = sorted(
        p for p in folder.rglob("*") if p.is_file() and not any(s.startswith(".") for s in p.relative_to(folder).parts)
    )
    paths = [path for path in found if path.suffix.lower() in _SUFFIXES]
    if not paths:
        raise DivkerError(f"{folder} holds no images ({', '.join(_SUFFIXES)}).")
    if len(paths) < len(found):
        notify(f"Passed over {len(found) - len(paths)} files in {folder} that are not images.")
    images: list[Tensor] = []
    for path in paths:
        with files.reading(path), Image.open(path) as opened:
            grey = Image.getmodebase(opened.mode) == "L" and opened.mode != "P"
            _check_size(len(paths) * (1 if grey else 3) * (size * size if size else opened.width * opened.height))
            pixels = np.array(ImageOps.exif_transpose(opened).convert("F" if grey else "RGB"), np.float32)
        image = torch.from_numpy(np.atleast_3d(pixels)).movedim(2, 0)
        images.append(_resized(image[None], size)[0] if size else image)
        if images[-1].shape[1:] != images[0].shape[1:]:
            raise DivkerError(
                f"{path} and {paths[0]} differ in size. Bring them all to one with data.size=, such as 32."
            )
    places = [path.relative_to(folder).parts for path in paths]
    labels = [place[0] for place in places] if all(len(place) > 1 for place in places) else None
    return torch.stack(torch.broadcast_tensors(*images)), labels


def _check_size(values: int) -> None:
    check_limit("The number of pixel values", values, MAX_DATA_VALUES, "use fewer images, or a smaller data.size")


def _resized(images: Tensor, size: int) -> Tensor:
    """The central square, at `size` pixels a side."""
    side = min(images.shape[2:])
    top, left = ((length - side) // 2 for length in images.shape[2:])
    square = images[:, :, top : top + side, left : left + side]
    return torch.nn.functional.interpolate(square, (size, size), mode="bilinear", antialias=True)
