"""Write docs/reference.md from the docstrings of the public names."""

import importlib
import inspect
import re
import textwrap
from functools import cached_property
from pathlib import Path

from aslflow.interfaces.base import Inputs, Step

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
MODULES = (
    "aslflow",
    "aslflow.cli",
    "aslflow.bids",
    "aslflow.workflows",
    "aslflow.interfaces",
    "aslflow.methods",
    "aslflow.simulate",
)
INTRODUCTION = """# Python reference

These are the public names. [Python and Nipype](python.md) shows how they work together. The page is made from the
docstrings by `python scripts/python_reference.py`, so change those and not this file."""
# The numpydoc sections whose entries are a name, with a description indented below it.
LISTS = ("Parameters", "Returns", "Yields", "Attributes", "Raises", "Inputs", "Outputs")
WIDTH = 110


def markdown(docstring):
    """A numpydoc docstring as Markdown."""
    summary, *sections = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(docstring or ""), flags=re.MULTILINE)
    parts = [prose(summary)]
    for title, body in zip(sections[::2], sections[1::2]):
        parts += [f"**{title}**", entries(body) if title in LISTS else prose(body)]
    return "\n\n".join(filter(None, parts))


def prose(text):
    """Paragraphs, with the doctests among them as code."""
    paragraphs = text.strip().split("\n\n")
    return "\n\n".join(f"```python\n{each}\n```" if each.startswith(">>>") else each for each in paragraphs)


def entries(body):
    """A section's entries as a list; any paragraphs after them stay paragraphs."""
    listed, _, rest = body.strip().partition("\n\n")
    items = []
    for entry in re.split(r"\n(?=\S)", listed):
        head, _, description = entry.partition("\n")
        name, colon, kind = head.partition(" : ")
        description = " ".join(description.split())
        # Some entries have their description where numpydoc has the type, and it may run on to the next line.
        if colon and description[:1].isupper() and not kind.endswith("."):
            items.append(f"- `{name}` ({kind}): {description}")
        else:
            items.append(f"- `{name}`: {kind} {description}".replace(":  ", ": ").rstrip(": "))
    return "\n\n".join(filter(None, ["\n".join(items), prose(rest)]))


def call(name, function):
    """How it is called. Annotations are left out: their text differs among versions of Python."""
    arguments = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and not any(text.startswith("*") for text in arguments):
            arguments.append("*")
        plain = str(parameter.replace(annotation=parameter.empty, default=parameter.empty))
        if parameter.default is not parameter.empty:
            simple = isinstance(parameter.default, str | int | float | tuple | None)
            plain += f"={parameter.default!r}" if simple else "=..."
        if plain != "self":
            arguments.append(plain)
    return f"{name}({', '.join(arguments)})"


def code(text):
    return "```python\n" + textwrap.fill(text, WIDTH, subsequent_indent="    ", break_on_hyphens=False) + "\n```"


def ports(title, spec):
    """An interface's own inputs or outputs as a table."""
    rows = []
    for name, trait in sorted(spec().traits(transient=None).items()):
        if name not in Inputs.class_editable_traits():
            note = " (required)" if trait.mandatory else f" (default `{trait.default!r}`)" if trait.usedefault else ""
            description = (trait.desc or "").replace("|", "\\|")
            rows.append(f"| `{name}` | {description}{note} |")
    return "\n".join([f"| {title} | Meaning |", "| --- | --- |", *rows]) if rows else ""


def members(kind):
    """A class's public methods and properties, each with the first paragraph of its docstring."""
    lines = []
    for name, member in vars(kind).items():
        is_property = isinstance(member, property | cached_property)
        if not name.startswith("_") and (is_property or inspect.isfunction(member) or isinstance(member, classmethod)):
            summary = " ".join((inspect.getdoc(getattr(kind, name)) or "").split("\n\n")[0].split())
            lines.append(f"- `{name if is_property else call(name, getattr(kind, name))}`: {summary}")
    return "**Methods and properties**\n\n" + "\n".join(lines) if lines else ""


def describe(name, value):
    """The paragraphs on one public name."""
    if inspect.isclass(value) and issubclass(value, Step):
        return [markdown(value.__doc__), ports("Input", value.input_spec), ports("Output", value.output_spec)]
    if inspect.isclass(value):
        return [code(call(name, value)), markdown(value.__doc__), members(value)]
    if callable(value):
        return [code(call(name, value)), markdown(value.__doc__)]
    if isinstance(value, dict):
        return [f"A dictionary with the keys {', '.join(f'`{key}`' for key in value)}."]
    return [f"A value of type `{type(value).__name__}`."]


def page():
    """The whole reference."""
    index = ["| Module | Names |", "| --- | --- |"]
    parts = []
    for path in MODULES:
        module = importlib.import_module(path)
        index.append(f"| [`{path}`](#{path.replace('.', '')}) | {', '.join(f'`{name}`' for name in module.__all__)} |")
        parts += [f"## {path}", markdown(module.__doc__)]
        if path == "aslflow.interfaces":
            shared = "; ".join(f"`{name}` ({Inputs().trait(name).desc})" for name in ("record", "tolerant"))
            parts.append(f"Every interface also takes {shared}, and gives `record`.")
        for name in module.__all__:
            parts += [f"### `{name}`", *describe(name, getattr(module, name))]
    return "\n\n".join(filter(None, [INTRODUCTION, "\n".join(index), *parts])) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
