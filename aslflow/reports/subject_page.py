"""A subject's page and methods text, from its log entries."""

from pathlib import Path
from typing import Any

from aslflow.bids.derivatives.store import page_files, subject_entries
from aslflow.bids.derivatives.writing import write_text
from aslflow.errors import InputError
from aslflow.reports import citations, page_size, timing
from aslflow.reports.pages import write_page
from aslflow.reports.viewer import RunVolumes

_KINDS = {"asl": "", "combined": "all runs", "dualflip": "two flip angles", "anat": "anatomy"}
_TABLES = {
    "_clusters.tsv": "Clusters of flow activation (|z| > 3.1)",
    "_desc-response_cbf.tsv": "Response of the active voxels (s)",
}
_MOST_ROWS = 12


def write_subject_page(output_dir: Path, label: str) -> None:
    """Write `sub-X.html`, and the methods as Markdown and BibTeX; or remove them, if no run is left."""
    entries = sorted(subject_entries(output_dir, label).values(), key=lambda entry: list(_KINDS).index(entry["Kind"]))
    page, methods, bibliography = page_files(output_dir / f"sub-{label}")
    if not entries:
        for file in (page, methods, bibliography):
            file.unlink(missing_ok=True)
        return
    paragraphs: dict[str, list[str]] = {}
    for entry in entries:
        if entry["Status"] == "done" and entry["Kind"] != "anat":
            text = f"{timing.sentence(entry)} {citations.paragraph(entry)}".strip()
            paragraphs.setdefault(text, []).append(entry["Name"])
    references = citations.cited(list(paragraphs))
    write_text(
        methods,
        "".join(f"## {', '.join(f'`{n}`' for n in names)}\n\n{text}\n\n" for text, names in paragraphs.items()),
    )
    write_text(bibliography, citations.bibtex(references))
    viewer_voxels = page_size.MOST_VIEWER_VOXELS // max(sum("Acquisition" in entry for entry in entries), 1)
    runs = [_section(entry, output_dir) | _flow(entry, output_dir, viewer_voxels) for entry in entries]
    figures = [output_dir / figure["File"] for entry in entries for figure in entry.get("Figures", [])]
    for pictures in page_size.ever_smaller([file for file in figures if file.exists()]):
        write_page(
            page,
            "subject.html",
            title=f"sub-{label}",
            runs=runs,
            root=output_dir,
            pictures=pictures,
            paragraphs=[(names, citations.spelled_out(text)) for text, names in paragraphs.items()],
            references=references.values(),
            methods_file=methods.relative_to(output_dir).as_posix(),
        )
        if page.stat().st_size <= page_size.MOST_BYTES:
            break


def _flow(entry: dict[str, Any], output_dir: Path, viewer_voxels: int) -> dict[str, Any]:
    """A run's timing, viewer and histogram. They come from what is published, so older results get them too."""
    if entry["Status"] != "done" or "Acquisition" not in entry:
        return {}
    parts: dict[str, Any] = {"TimingWords": timing.sentence(entry), "TimingDiagram": timing.diagram(entry)}
    try:
        volumes = RunVolumes(output_dir, entry)
    except InputError as error:
        return parts | {"Problems": [*entry["Problems"], str(error)]}
    if volumes.maps:
        parts |= {"Viewer": volumes.viewer(viewer_voxels), "Maps": volumes.maps, "Histogram": volumes.histogram()}
    return parts


def _section(entry: dict[str, Any], output_dir: Path) -> dict[str, Any]:
    files = [output_dir / name for name in entry["Outputs"]] if entry["Status"] == "done" else []
    tables = [
        _table(file, title)
        for file in files
        for ending, title in _TABLES.items()
        if file.name.endswith(ending) and file.exists()
    ]
    return entry | {"Heading": _KINDS[entry["Kind"]], "Tables": tables}


def _table(file: Path, title: str) -> dict[str, Any]:
    header, *rows = (line.split("\t") for line in file.read_text(encoding="utf-8").splitlines())
    contrast = file.name.partition("_contrast-")[2].partition("_")[0]
    shown = [[_number_or_text(cell) for cell in row] for row in rows[:_MOST_ROWS]]
    return {
        "title": f"{title}: {contrast}" if contrast else title,
        "header": header,
        "rows": shown,
        "more": len(rows) - len(shown),
    }


def _number_or_text(cell: str) -> float | str:
    try:
        return float(cell)
    except ValueError:
        return cell
