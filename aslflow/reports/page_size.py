"""Keeping a subject's page small enough to mail, however many runs the subject has."""

import base64
import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from PIL import Image as Bitmap

from aslflow.reports.pages import embedded

MOST_BYTES = 3_000_000
# The brain voxels of all a page's viewers. Each takes about a byte, so they fill at most a quarter of the page.
MOST_VIEWER_VOXELS = 600_000
# Pictures are tried at these shares of their width; after the first, as plainer JPEG.
_SHRINKING = (1.0, 0.7, 0.5, 0.35, 0.25, 0.15)
_PLAIN_QUALITY = 70


class Embedded(NamedTuple):
    """A picture as a data URL, and the width (pixels) at which to show it if it was shrunk."""

    source: str
    width: int | None = None


def ever_smaller(files: Sequence[Path]) -> Iterator[dict[Path, Embedded]]:
    """The pictures as they are, and then smaller each time."""
    whole = {file: Embedded(embedded(file)) for file in files}
    yield whole
    for share in _SHRINKING:
        yield {file: whole[file] if file.suffix == ".svg" else _shrunk(file, share) for file in files}


def _shrunk(file: Path, share: float) -> Embedded:
    with Bitmap.open(file) as picture:
        size = (max(round(share * picture.width), 1), max(round(share * picture.height), 1))
        content = io.BytesIO()
        picture.convert("RGB").resize(size, Bitmap.Resampling.BOX).save(content, "JPEG", quality=_PLAIN_QUALITY)
        return Embedded(f"data:image/jpeg;base64,{base64.b64encode(content.getvalue()).decode()}", picture.width)
