from pathlib import Path
from types import SimpleNamespace

import pytest

from neurobeat_service.research.batch.manifest import ManifestEntry, is_manifest, read_events, read_manifest
from neurobeat_service.research.batch.sheet_times import ClockTime
from neurobeat_service.research.batch.sheets import list_recordings
from neurobeat_streaming.readers import ReadError, ReadOptions

CLEAN = "file,group,person,start\ndata/a.txt,Saúde,007,2026-01-15 08:30\ndata/b.txt,ill,José,2026-02-03 21:05\n"
START_US = 1_768_465_800_000_000
EXPECTED = [
    ("a.txt", "007", "Saúde", ClockTime(30_600, START_US)),
    ("b.txt", "José", "ill", ClockTime(75_900, 1_770_152_700_000_000)),
]
SAVED = {
    "clean": CLEAN.encode(),
    "with a byte-order mark and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "as Unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "in a Windows code page, with semicolons": ("sep=;\n" + CLEAN.replace(",", ";")).encode("cp1252"),
    "on an old Mac": CLEAN.replace("\n", "\r").encode(),
    "with a title, empty rows and a total": f"Our unit,,,\n\n{CLEAN},,,\nTotal,,,\n".encode(),
    "with other headings": CLEAN.replace("file,group,person", '"File name ", GROUP,Patient ID').encode(),
    "with backslashes and a guarded number": CLEAN.replace("/", "\\").replace("007", '="007"').encode(),
    "day first": CLEAN.replace("2026-01-15", "15/01/2026").replace("2026-02-03", "03/02/2026").encode(),
    "with a serial date": CLEAN.replace("2026-01-15 08:30", "46037.3541666667").encode(),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "m.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_manifest(tmp_path / "m.csv", ReadOptions(**options), needs_groups=True)

    return read


@pytest.mark.parametrize("way", SAVED)
def test_any_spreadsheet_gives_the_same_people(read, tmp_path, way):
    entries = read(SAVED[way]).entries
    assert [(each.paths[0].name, each.person, each.group, each.start) for each in entries] == EXPECTED
    assert {each.paths[0].parent for each in entries} == {tmp_path / "data"}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "no row has the headings file and group"),
        ("file,age\na.txt,3\n", "no row has the headings file and group"),
        ("file,group\n", "lists no recording"),
        (b"PK\x03\x04\0\0\0\0\x08\0\0\0\xff\xfe" * 9, "Save the sheet as CSV"),
        ("file,group\na.txt,ill, very\n", "line 2: it has more cells"),
        ("file,group,person\na.txt,ill,A\nb.txt,well,a\n", "line 3: .* is in the groups"),
        ("file,group,start\na.txt,ill,breakfast\n", "line 2: .* is not a time"),
        ("file,group,start,events\na.txt,ill,03/04/2026 08:00,x=1h\n", "can be read in two ways"),
    ],
)
def test_a_mistake_is_refused_with_its_place(read, content, words):
    with pytest.raises(ReadError, match=f"m.csv.*{words}"):
        read(content)


def test_a_file_that_is_listed_again_counts_once(read):
    manifest = read("file,group\na.txt,Ill\nb.txt,ill \n./a.txt,ill\n")
    assert [(each.person, each.group) for each in manifest.entries] == [("a", "Ill"), ("b", "Ill")]
    assert "counts once" in manifest.notes[0]


def test_files_of_one_name_in_two_folders_are_two_people(read):
    assert [each.person for each in read("file,group\nx/rr.txt,a\ny/rr.txt,a\n").entries] == ["x/rr.txt", "y/rr.txt"]


def test_a_footnote_is_nobody_but_a_person_with_no_file_stays(read):
    manifest = read("file,group,person\na.txt,ill,A\n,ill,B\nChecked in May,,\n")
    assert [each.person for each in manifest.entries] == ["A", "B"]
    assert manifest.notes == ["m.csv, line 4 names no recording, and is skipped."]


def test_a_cell_names_files_in_any_letter_case_and_by_pattern(read, tmp_path):
    for name in ("Day10.csv", "Day2.csv", "ICP.csv"):
        (tmp_path / name).touch()
    (entry,) = read("file,group\nDay*.csv | icp.csv,a\n").entries
    assert [path.name for path in entry.paths] == ["Day2.csv", "Day10.csv", "ICP.csv"]


def test_a_folder_gives_each_record_once(tmp_path):
    for name in ("a.hea", "a.dat", "a.atr", "b.edf", ".DS_Store"):
        (tmp_path / name).touch()
    assert list_recordings([tmp_path]) == [tmp_path / "a.hea", tmp_path / "b.edf"]


def test_a_table_of_signals_is_no_manifest(tmp_path):
    (tmp_path / "signals.csv").write_text("record,icp\n1,12\n2,13\n")
    (tmp_path / "m.csv").write_text("record\nbed.hea\n")
    assert (is_manifest(tmp_path / "signals.csv"), is_manifest(tmp_path / "m.csv")) == (False, True)


@pytest.mark.parametrize(
    "cell", ["Craniectomy=2h30m", "craniectomy=9000", "craniectomy=11:00", "craniectomy=2026-01-15 11:00", "marks.csv"]
)
def test_an_event_is_placed_however_its_time_is_written(tmp_path, cell):
    (tmp_path / "marks.csv").write_text("person;event;time_min\nA;Decompressive craniectomy;150\nB;other;10\n")
    entry = ManifestEntry("a.txt", tmp_path / "m.csv", (Path("a.txt"),), "A", events=cell)
    recording = SimpleNamespace(start_us=5, duration_us=20_000_000_000)
    (event,) = read_events(entry, recording, ClockTime(30_600, START_US), ReadOptions())
    assert (event.kind, event.start_us) == ("craniectomy", 9_000_000_005)
