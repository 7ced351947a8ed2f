"""Reads a user's images from a folder or an array file."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from divker_torch.data.reader import files
from divker_torch.errors import DivkerError, check_count, notify, some_of
from divker_torch.limits import MAX_DATA_VALUES, check_limit

_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp")
_BITS_A_SAMPLE = 258  # TIFF's tag
_SPLITS = {"train", "training", "test", "testing", "val", "valid", "validation", "dev"}


def read_images(path: str, size: int | None = None, labelled: bool = False) -> tuple[Tensor, list[str] | None]:
    """Images `(n, C, H, W)` in the file's own pixel values, and their labels if asked for."""
    size = None if size is None else check_count("data.size", size, least=2, most=4096)
    images, labels = _read_folder(Path(path), size, labelled) if Path(path).is_dir() else _read_array_file(path, size)
    if labelled and labels is None:
        raise DivkerError(
            f"Expected labelled images, but {path} has no labels. Try putting each class in its own subfolder, or an "
            "array `labels` in the .npz file."
        )
    if not images.isfinite().all():
        raise DivkerError(
            f"Expected finite pixels, but the images in {path} hold NaN or infinity. Try removing those images."
        )
    return images, labels if labelled else None


def read_array(path: str) -> tuple[np.ndarray, np.ndarray | None]:
    """The one array of a file, and its `labels` if it has any."""
    if files.kind_of(path) != "array":
        raise DivkerError(
            f"Expected images, but {path} is not a .npy or .npz file. Try one of those, or a folder of images."
        )
    arrays = files.read_arrays(path)
    labels = arrays.pop("labels", None)
    if len(arrays) != 1 or next(iter(arrays.values())).dtype.kind not in "biuf":
        raise DivkerError(
            f"Expected one array of numbers, beside any `labels`, but {path} holds the arrays {list(arrays)}. Try "
            "saving the images alone."
        )
    return np.array(next(iter(arrays.values()))), labels


def channels_first(images: Tensor) -> Tensor:
    if images.ndim == 3:
        return images[:, None]
    return images.movedim(3, 1).contiguous() if images.shape[3] in (1, 3, 4) and images.shape[1] > 4 else images


def _read_array_file(path: str, size: int | None) -> tuple[Tensor, list[str] | None]:
    array, labels = read_array(path)
    if array.ndim not in (3, 4) or (labels is not None and labels.shape != array.shape[:1]):
        raise DivkerError(
            f"Expected images (n, H, W), (n, C, H, W) or (n, H, W, C), with n labels if any, but {path} holds an array "
            f"of shape {array.shape}. Try reshaping it."
        )
    images = channels_first(torch.from_numpy(array.astype(np.float32)))
    if size:
        _check_size(len(images) * images.shape[1] * size * size)
        images = _resized(images, size)
    return images, None if labels is None else [str(label) for label in labels.tolist()]


def _read_folder(folder: Path, size: int | None, labelled: bool) -> tuple[Tensor, list[str] | None]:
    from PIL import Image, ImageOps, ImageSequence

    found = sorted(
        p for p in folder.rglob("*") if p.is_file() and not any(s.startswith(".") for s in p.relative_to(folder).parts)
    )
    paths = [path for path in found if path.suffix.lower() in _SUFFIXES]
    if not paths:
        raise DivkerError(
            f"Expected files that end in {', '.join(_SUFFIXES)}, but {folder} holds no images. Try another folder."
        )
    if len(paths) < len(found):
        notify(f"Passed over {len(found) - len(paths)} files in {folder} that are not images.")
    names = _classes(folder, paths) if labelled else None
    if names is not None:
        paths = [path for path, name in zip(paths, names, strict=True) if name]
        names = [name for name in names if name]
    images: list[Tensor] = []
    pages = []
    depths = []
    for path in paths:
        # Given a path, Pillow may map the file, and then scrambles a TIFF that is to be turned.
        with files.reading(path), path.open("rb") as file, Image.open(file) as opened:
            pages.append(1 if opened.format == "MPO" else getattr(opened, "n_frames", 1))  # a photograph's preview
            for page in itertools.islice(ImageSequence.Iterator(opened), pages[-1]):
                _check_size(
                    len(paths) * pages[-1] * len(page.getbands()) * (size * size if size else page.width * page.height)
                )
                _check_depth(page, path)
                image = _pixels(ImageOps.exif_transpose(page))
                images.append(_resized(image[None], size)[0] if size else image)
                depths.append(None if page.mode == "F" else 16 if page.mode.startswith("I") else 8)
                if images[-1].shape[1:] != images[0].shape[1:]:
                    raise DivkerError(
                        f"Expected images of one size, but {path} and {paths[0]} differ in size. Try data.size=, such "
                        "as 32."
                    )
    if len(images) > len(paths):
        notify(f"{len(paths)} files hold {len(images)} pages or frames, and each is taken as an image.")
    labels = None if names is None else [name for name, count in zip(names, pages, strict=True) for _ in range(count)]
    return _stacked(_at_one_depth(images, depths, folder)), labels


def _classes(folder: Path, paths: list[Path]) -> list[str] | None:
    """The subfolder of each file, below any train/ or test/; '' for a file that is in none."""
    places = [path.relative_to(folder).parts for path in paths]
    if {place[0].lower() for place in places if len(place) > 1} <= _SPLITS:
        places = [place[1:] for place in places]
    names = [place[0] if len(place) > 1 else "" for place in places]
    if not any(names):
        return None
    if strays := [path.name for path, name in zip(paths, names, strict=True) if not name]:
        notify(f"Passed over {some_of(strays)}, which no class's subfolder holds.")
    return names


def _check_depth(image: Any, path: Path) -> None:
    """Pillow keeps more than 8 bits of grey pixels only."""
    bits = getattr(image, "tag_v2", {}).get(_BITS_A_SAMPLE, 8)
    is_deep = np.max(bits) > 8 or (image.format == "PNG" and any(";16" in str(tile[3]) for tile in image.tile))
    if is_deep and not image.mode.startswith(("I", "F")):
        raise DivkerError(
            f"Expected 8 bits a channel in a file with several, but {path} has more, which would be lost. Try saving "
            "the images as one .npy array."
        )


def _pixels(image: Any) -> Tensor:
    """`(1, H, W)` for grey, `(3, H, W)` for colour, or `(4, H, W)` if anything is transparent."""
    grey = image.mode in ("1", "L", "LA", "F") or image.mode.startswith("I")
    transparent = image.has_transparency_data and not image.mode.startswith(("I", "F"))
    transparent = transparent and image.convert("RGBA").getextrema()[3][0] < 255
    pixels = np.array(image.convert("RGBA" if transparent else "F" if grey else "RGB"), np.float32)
    return torch.from_numpy(np.atleast_3d(pixels)).movedim(2, 0)


def _at_one_depth(images: list[Tensor], depths: list[int | None], folder: Path) -> list[Tensor]:
    if len(set(depths)) == 1:
        return images
    if None in depths:
        raise DivkerError(
            f"Expected pixels on one scale, but {folder} mixes floating-point images with others. Try converting them "
            "to one kind."
        )
    notify(f"{folder} mixes 8-bit and 16-bit images; all are brought to the range 0 to 255.")
    return [image / (65535 / 255) if depth == 16 else image for image, depth in zip(images, depths, strict=True)]


def _stacked(images: list[Tensor]) -> Tensor:
    channels = max(len(image) for image in images)
    if channels == 4:
        notify("Some images are partly transparent, so their opacity is modelled as a fourth channel.")
    stack = images[0].new_full((len(images), channels, *images[0].shape[1:]), 255.0)
    for place, image in zip(stack, images, strict=True):
        place[: max(len(image), min(channels, 3))] = image
    return stack


def _check_size(values: int) -> None:
    check_limit("the number of pixel values", values, MAX_DATA_VALUES, "fewer images, or smaller ones with data.size=")


def _resized(images: Tensor, size: int) -> Tensor:
    """The central square, at `size` pixels a side."""
    side = min(images.shape[2:])
    top, left = ((length - side) // 2 for length in images.shape[2:])
    square = images[:, :, top : top + side, left : left + side]
    return torch.nn.functional.interpolate(square, (size, size), mode="bilinear", antialias=True)
