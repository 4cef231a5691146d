"""Every form in which text is saved, tried on each kind of text file: all give the same values."""

import codecs
import json
import re

import pytest

from aslflow import InputError
from aslflow.bids import find_runs
from aslflow.bids.inputs.participants import Participants
from aslflow.bids.inputs.sidecar import Sidecar
from aslflow.bids.inputs.tables import read_events, read_recording
from tests.support import PLAIN, plain_run

EVENTS = "onset\tduration\ttrial_type\n10.5\t20.25\tcafé\n60\t20.25\tcafé\n"
PARTICIPANTS = "participant_id\tage\tgroup\nsub-01\t30.5\tcafé\nsub-02\t41\tcafé\n"
CONTEXT = "volume_type\ncontrol\nlabel\ncontrol\nlabel\n"
SIDECAR = json.dumps(PLAIN | {"InstitutionName": "Café"}, indent=1, ensure_ascii=False)


def cells(change):
    return lambda text: re.sub(r"[^\t\n]+", lambda found: change(found[0]), text)


def values(change):
    """Change the numbers and booleans of a sidecar into strings, or a table's decimal numbers."""
    return lambda text: (
        re.sub(r'(?<=": )([\d.]+|false)', lambda found: f'"{change(found[0])}"', text)
        if text.startswith("{")
        else re.sub(r"\d+\.\d+", lambda found: change(found[0]), text)
    )


def table_only(change):
    return lambda text: text if text.startswith("{") else change(text)


FORMS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-le"),
    "Windows code page": lambda text: text.encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "blank rows": lambda text: "\n\n" + text.replace("\n", "\n \n") + "\t\t\n",
    "stray spaces": lambda text: text.replace('": "', ' ": " ') if text.startswith("{") else cells(" {} ".format)(text),
    "upper case": lambda text: text.upper().replace("FALSE", "false"),
    "commas": lambda text: text.replace("\t", ","),
    "semicolons": lambda text: text.replace("\t", ";"),
    "semicolons and decimal commas": lambda text: values(lambda v: v.replace(".", ","))(text).replace("\t", ";"),
    "decimal commas": values(lambda v: v.replace(".", ",")),
    "title": lambda text: f"Study 7, exported 12:30\n\n{text}",
    "strings": lambda text: values(str)(text) if text.startswith("{") else cells('"{}"'.format)(text),
    "On and Off": values(lambda v: v.replace("false", "Off")),
    "units": values(lambda v: f"{v} s" if "." in v else f"{v}T" if v == "3" else v),
    "trailing tabs": table_only(lambda text: text.replace("\n", "\t\n")),
}


def write(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "ending, text", [("asl.json", SIDECAR), ("aslcontext.tsv", CONTEXT)], ids=["sidecar", "context"]
)
def test_a_runs_text_files(tmp_path, form, ending, text):
    write(plain_run(tmp_path).with_name(f"sub-01_{ending}"), FORMS[form](text))
    acquisition = find_runs(tmp_path)[0].acquisition
    assert acquisition.volume_types == ("control", "label") * 2
    assert (acquisition.timings, acquisition.suppressed, acquisition.field_strength) == (
        ((1.8, 1.8, 0, 0),),
        False,
        3,
    )


@pytest.mark.parametrize("form", FORMS)
def test_events(tmp_path, form):
    events = read_events(write(tmp_path / "events.tsv", FORMS[form](EVENTS)))
    assert [(*event[:2], event.condition.lower()) for event in events] == [
        (10.5, 20.25, "café"),
        (60, 20.25, "café"),
    ]


@pytest.mark.parametrize("form", FORMS)
def test_participants(tmp_path, form):
    table = Participants(write(tmp_path / "participants.tsv", FORMS[form](PARTICIPANTS)))
    ages = [table.variable("age", []).values[table.cell("age", label).text] for label in ("01", "02")]
    assert (table.row("02"), ages, table.value("group", "01").lower()) == (1, [30.5, 41], "café")


def test_units_are_converted_and_case_is_merged(tmp_path):
    events = read_events(
        write(tmp_path / "events.tsv", "onset\tduration\ttrial_type\n1 min\t500 ms\tGo\n70\t1\tgo\n80\t1\tgo\n")
    )
    assert events[0] == (60, 0.5, "go")


@pytest.mark.parametrize(
    "rows, words",
    [
        ("64\t1\n1,024\t1", "line 3"),
        ("ten\t1", "line 2"),
        ("#DIV/0!\t1", "line 2"),
        ("5\t1\n#WERT!\t1", "line 3"),
        ("64\t2,5\n1.200\t1", "line 3"),
        ("1 cm\t1", "not a time"),
        ("1\t-1", "negative"),
    ],
)
def test_ambiguous_events_are_refused(tmp_path, rows, words):
    with pytest.raises(InputError, match=words):
        read_events(write(tmp_path / "events.tsv", f"onset\tduration\n{rows}\n"))


def test_an_event_without_an_onset_is_left_out_aloud(tmp_path):
    notes = []
    events = read_events(write(tmp_path / "events.tsv", "onset\tduration\n# a comment\nn/a\t1\n8\t2\n"), notes)
    assert events == [(8, 2, "task")] and "line 3" in notes[0]


@pytest.mark.parametrize("first_line, start", [("ldf\tpulse", 0), ("n/a\t60", 0.5)], ids=["a header", "a gap"])
def test_a_recording_keeps_its_times(tmp_path, first_line, start):
    file = write(tmp_path / "physio.tsv", first_line + "\n7\t60" * 10)
    sidecar = Sidecar([(file, {"SamplingFrequency": 2, "StartTime": 0, "Columns": ["ldf", "pulse"]})])
    assert read_recording(file, sidecar)[0][0] == start
