"""Downloads through TemplateFlow's own client. No analysis imports this module.

The client keeps an empty placeholder for each file of the archive, so the folder is also the list of what exists.
"""

import difflib
import warnings
from collections.abc import Iterable
from pathlib import Path

from aslflow.bids.inputs import atlas, templateflow
from aslflow.bids.names import parse_name
from aslflow.environment import temporarily
from aslflow.errors import InputError
from aslflow.settings import TEMPLATE, space_label

# The client's names for the entities of a file's name. Its query asks for all, or it would fetch every variant.
_ENTITIES = {
    "cohort": "cohort",
    "res": "resolution",
    "den": "density",
    "atlas": "atlas",
    "seg": "segmentation",
    "scale": "scale",
    "label": "label",
    "desc": "desc",
    "space": "space",
    "hemi": "hemi",
}
_NUMBERS = ("cohort", "res")
_BUILT_IN = ("asl", "T1w", TEMPLATE)


class Archive:
    """TemplateFlow's archive, and the user's folder of it."""

    def __init__(self) -> None:
        self._home = templateflow.templateflow_home()
        # On import the client fills the folder that this variable names, and warns that it does.
        with temporarily(TEMPLATEFLOW_HOME=str(self._home)), warnings.catch_warnings():
            warnings.simplefilter("ignore", ResourceWarning)
            from templateflow import TemplateFlowClient

            self._client = TemplateFlowClient(self._home)
        self._client.cache.ensure()
        if not self._client.cache.config.use_datalad:
            # A folder that was copied, or made by an older client, lacks placeholders. This needs no network.
            self._client.cache.update(local=True, overwrite=False, silent=True)

    def is_space(self, name: str) -> bool:
        """Whether a name is that of a space, and not of an atlas."""
        stem = name.replace("+", ":").split(":")[0]
        return stem in _BUILT_IN or (self._home / f"tpl-{stem}").is_dir()

    def fetch(self, name: str) -> list[Path]:
        """Download what a template or an atlas needs and lacks, and return all its files."""
        return self._template(space_label(name)) if self.is_space(name) else self._atlas(name)

    def _template(self, space: str) -> list[Path]:
        if space in _BUILT_IN:
            return []
        folder = templateflow.template_folder(space)
        templateflow.refuse_without_cohort(space)
        kinds = (templateflow.is_template_t1w, templateflow.is_template_mask)
        t1ws, masks = (list(filter(is_kind, folder.glob("tpl-*"))) for is_kind in kinds)
        if not (t1ws and masks):
            cause = f"TemplateFlow has no T1w with a brain mask for {space}"
            raise InputError(cause, "choose another template, such as MNI152NLin2009cAsym")
        return [self._download(_best(files)) for files in (t1ws, masks)]

    def _atlas(self, name: str) -> list[Path]:
        known = atlas.label_images(self._home)
        images = atlas.images_named(name, known)
        if not images:
            raise InputError(f"TemplateFlow has no template or atlas {name}", self._suggestion(name, known))
        image = _best(atlas.in_best_space(list(filter(templateflow.is_downloaded, images)) or images))
        files = [self._download(file) for file in (image, *atlas.tables_of(image)[:1])]
        return files + self._template(str(atlas.space_of(image)))

    def _suggestion(self, name: str, images: list[Path]) -> str:
        names = {":".join((parse_name(image).entities["atlas"], *atlas.variant_of(image))) for image in images}
        names |= {folder.name.removeprefix("tpl-") for folder in self._home.glob("tpl-*")}
        close = difflib.get_close_matches(name, sorted(names), cutoff=0.4)
        return f"check its spelling; the nearest are {', '.join(close)}" if close else "check its spelling"

    def _download(self, file: Path) -> Path:
        if templateflow.is_downloaded(file):
            return file
        entities, suffix, extension = parse_name(file)
        query = {own: entities.get(key) for key, own in _ENTITIES.items()}
        numbers = {_ENTITIES[key]: int(entities[key]) for key in _NUMBERS if entities.get(key, "").isdecimal()}
        try:
            self._client.get(entities["tpl"], raise_empty=True, suffix=suffix, extension=extension, **query | numbers)
        except BaseException as error:
            # The client would take the part that it wrote for the whole file.
            if file.is_file() and not file.is_symlink():
                file.write_bytes(b"")
            if not isinstance(error, Exception):
                raise
            cause = f"it could not be downloaded ({type(error).__name__}: {str(error)[:200]})"
            raise InputError(cause, "check the network and any proxy, and repeat the command", file) from None
        return file


def _best(files: Iterable[Path]) -> Path:
    """The image to fetch: one at res-2, which is 2 mm in the MNI templates; else one that is there; else the first."""

    def rank(file: Path) -> tuple[bool, bool, str]:
        resolution = parse_name(file).entities.get("res", "").lstrip("0")
        return resolution != "2", not templateflow.is_downloaded(file), file.name

    return min(files, key=rank)
