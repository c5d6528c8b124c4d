"""Mark a download, and bring the folder of marks up to date with all that it has been given."""

import contextlib
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import joblib

from ..errors import RunError, UsageError, suggestion
from ..manifest import write_atomically
from ..material import copy_file, make_writable_folder
from .autograde import Autograder
from .by_hand import marks_table, read_lines, take_in, totals_table
from .copies import Copies, Copy, find_chosen, find_copies, find_due, keep, receive
from .course import SETTINGS, digest, find_sources, make_sheet, read_settings
from .download import read_download
from .exports import Export, read_export
from .gradebook import Filling, columns_called, person_on, place_assignments
from .hand_ins import cells_to_json
from .ledger import ELSEWHERE, FROM_0_2, Ledger, Student, alone_in, check_destination
from .open_files import make_room_for
from .pages import write_pages
from .people import Person, Upload, find_people
from .results import CHANGED, MOVED, Result, read_results
from .shell import fits_path, lies_in, quoted

_GRADEBOOK = "gradebook.csv"
_REMEDIES = {
    CHANGED: "Give a new mark, or type ok in the column `check`.",
    MOVED: "Open marks.csv anew. Type auto over the mark and delete the comment, "
    "or keep them with ok in the column `check`.",
}
# Formgrader sets up its steps before it deletes any page, so a step that refuses keeps them all.
_FOR_FORMGRADER = b"""

class UseVarnpfForFeedback:
    def __init__(self):
        raise RuntimeError(
            "These pages would show the hidden tests, so none was written. "
            "To bring the feedback up to date, run varnpf --mark again."
        )


get_config().GenerateFeedback.preprocessors = [UseVarnpfForFeedback]
"""


def mark(
    download: Path,
    course: Path,
    out: Path,
    only: Sequence[str] = (),
    *,
    jobs: int = -1,
    choose: Sequence[str] = (),
    show_hidden_tests: bool = False,
    gradebook: Path | None = None,
) -> None:
    """Mark each assignment of `course` that anyone has handed in, or `only` those named.

    Parameters
    ----------
    download
        A folder or a zip of hand-ins.
    course
        The folder that ``varnpf --assignments`` wrote.
    out
        The folder of marks, which may hold those of earlier runs.
    only
        Names or numbers of assignments.
    jobs
        How many hand-ins run at once; -1 is one for each core.
    choose
        Files of the download that are to be marked in place of their students' other copies.
        A file in `out`/received keeps the copy that was marked before.
        The heading of a column of `gradebook` chooses that column.
    show_hidden_tests
        Whether the feedback shows them.
    gradebook
        Moodle's grading worksheet or Canvas's gradebook, to fill in as `out`/gradebook.csv.
    """
    if course.name == "instructor" and not (course / SETTINGS).exists():
        course = course.parent
    sources = find_sources(course)
    named = _named(list(sources), only)
    settings = read_settings(course)
    check_destination(out, download, course)
    if gradebook == out / _GRADEBOOK:
        raise UsageError(f"{gradebook} would be replaced. Give the export another name.")
    export = read_export(gradebook) if gradebook else None
    columns = columns_called(export, choose) if export else {}
    choose = [name for name in choose if name not in columns]
    kept = [name for name in choose if lies_in(out / "received", name)]
    files = read_download(download)
    people, left_out = find_people(files, download)
    chosen = find_chosen(files, [name for name in choose if name not in kept])
    sheets = {name: make_sheet(source, settings) for name, source in sources.items()}
    copies = find_copies(sheets, people, chosen)
    due = find_due(copies, people, named)
    for line in [*left_out, *_unused(people, copies, due)]:
        print(f"Left out: {line}")
    if not people:
        raise UsageError(f"{download} holds no hand-in. Give each student a subfolder.")
    if not due:
        raise UsageError(
            f"no file in {download} is a copy of {' or '.join(sources)}. "
            "To give everyone zero, name the assignment with --only."
        )
    filling = None
    if export:
        handed_in = _handed_in(export, due, Ledger(out, settings))
        filling = place_assignments(export, handed_in, list(sources), list(columns.values()))

    jobs = make_room_for(joblib.effective_n_jobs(jobs))

    make_writable_folder(out, ELSEWHERE)
    with alone_in(out), _remedy_for_files_in_use(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="nbgrader")  # about its use of SQLAlchemy
        ledger = Ledger(out, settings)
        # Marks by hand come first, because they were given for the answers that are there now.
        earlier, remarks = _take_in(ledger)
        for path in kept:
            _keep(ledger, path)
        for (student, name), persons in _enter(ledger, due).items():
            theirs = [copy for person in persons for copy in due[name][person]]
            uploads = [upload for person in persons for upload in people[person]]
            _receive(ledger, student, sources[name], theirs, uploads, digest(download))
        ledger.save()
        write_atomically(out / SETTINGS, (course / SETTINGS).read_bytes() + _FOR_FORMGRADER)
        for name in named or sources:
            entered = {key for assignment, key in earlier if assignment == name}
            autograder = Autograder(sources[name], sheets[name], ledger, settings)
            autograder.run(jobs, entered)
        _publish(ledger, show_hidden_tests, remarks, filling)


@contextlib.contextmanager
def _remedy_for_files_in_use() -> Iterator[None]:
    """Windows lets nothing replace a file that a spreadsheet has open."""
    try:
        yield
    except PermissionError as error:
        raise RunError(
            f"{error.filename2 or error.filename} is in use, or protected. If a spreadsheet has it "
            "open, save and close it there, and run this again. No mark is lost."
        ) from error


def _named(names: list[str], only: Sequence[str]) -> list[str]:
    """The assignments that --only names, in full or by the part before or after their first _."""
    known = {word: name for name in names for word in name.split("_", 1)}
    known |= {name: name for name in names}
    for word in only:
        if word not in known:
            hint = f"{suggestion(word, known)} They are: {', '.join(names)}."
            raise UsageError(f"there is no assignment {word!r}.{hint}")
    return sorted({known[word] for word in only})


def _unused(people: dict[Person, list[Upload]], copies: Copies, due: Copies) -> list[str]:
    """A line on each student's files that are no copy of an assignment, or of one that is due."""
    lines = []
    for person, uploads in people.items():
        known = {copy.upload: name for name, each in copies.items() for copy in each[person]}
        used = {copy.upload for each in due.values() for copy in each.get(person, [])}
        if unknown := [upload for upload in uploads if upload not in known]:
            lines.append(f"of {person.label}, {_why_not(unknown)}.")
        for upload, name in known.items():
            if upload not in used:
                advice = f"To mark it, give --only {quoted(name)}."
                lines.append(f"of {person.label}, {upload.name} is a copy of {name}. {advice}")
    return lines


def _why_not(uploads: list[Upload]) -> str:
    reasons = [
        f"{upload.name} {'is another notebook' if upload.file.cells else upload.file.problem}"
        for upload in uploads[:5]
    ]
    return "; ".join(reasons) + (f"; and {len(uploads) - 5} more" if uploads[5:] else "")


def _handed_in(export: Export, due: Copies, ledger: Ledger) -> dict[str, list[Person]]:
    """The students of each assignment that is due, with those of the earlier downloads."""
    people = {name: list(due[name]) for name in due}
    for student in ledger.students:
        for name in due.keys() & student.entries.keys():
            people[name].append(person_on(export.platform, student, name))
    return people


def _take_in(ledger: Ledger) -> tuple[set[tuple[str, str]], list[str]]:
    """Take in the marks by hand. Return each marked hand-in's assignment and key, and remarks."""
    if not ledger.has_gradebook:
        return set(), []
    lines = read_lines(ledger)
    with ledger.gradebook() as gradebook:
        ledger.adopt(gradebook, list({line["student"] for line in lines}))
        results = read_results(ledger, gradebook)
        typed = take_in(ledger, results, lines)
        gradebook.db.commit()
    ledger.save()
    return {(result.assignment, result.student.key) for result in results}, typed.remarks


def _keep(ledger: Ledger, path: str) -> None:
    for student in ledger.students:
        for name, entry in student.entries.items():
            if fits_path(ledger.received(student, name), Path(path).resolve()):
                keep(entry)
                return
    raise UsageError(f"--choose {path!r} is not a copy that counts now.")


def _enter(ledger: Ledger, due: Copies) -> dict[tuple[Student, str], list[Person]]:
    """Enter everyone in the ledger. Return what the download calls each, by assignment."""
    # Those with an id and with work come first, so that the others can join them.
    pairs = [(person, name) for name in due for person in due[name]]
    pairs.sort(key=lambda pair: (not pair[0].platform, not due[pair[1]][pair[0]]))
    entered = defaultdict(list)
    for person, name in pairs:
        if student := ledger.enter(person, name, classmates=list(due[name])):
            entered[student, name].append(person)
        else:
            advice = "Give the folder the name that its student has in the column `student`."
            print(f"Left out: {person.label}, which is the name of several students. {advice}")
    return entered


def _receive(
    ledger: Ledger,
    student: Student,
    source: Path,
    copies: list[Copy],
    uploads: list[Upload],
    origin: str,
) -> None:
    """Keep the one of a student's copies that is to be marked. `uploads` are all their files."""
    name = source.parent.name
    entry = student.entries[name]
    earlier = entry.copy
    if earlier == FROM_0_2 and not ledger.received(student, name).exists():
        for submitted in ledger.folder("submitted", student, name).glob("*.ipynb"):
            copy_file(submitted, ledger.received(student, name))
    if not copies:
        if not (earlier or entry.waiting):
            entry.notes = [f"Not handed in: {_why_not(uploads) or 'the folder is empty'}."]
        return
    copy = receive(entry, copies, origin)
    for other in copies:
        if not entry.waiting and other.digest != entry.copy:
            path = other.upload.file.path
            print(f"Left out: {path}, since another copy counts. --choose can change that.")
    if copy is None:
        return
    write_atomically(ledger.received(student, name), cells_to_json(copy.cells))
    if len(copies) == 1 and copy.upload.name != source.name:
        entry.notes.append(f"Handed in as {copy.upload.name}.")
    if earlier not in ("", FROM_0_2):
        print(f"Marking {student.label} again. Any marks that you gave by hand are kept.")


def _publish(
    ledger: Ledger, show_hidden_tests: bool, remarks: list[str], filling: Filling | None
) -> None:
    """Write the tables and the pages, with anything given by hand while the hand-ins ran."""
    with ledger.gradebook() as gradebook:
        everything = read_results(ledger, gradebook)
        typed = take_in(ledger, everything, read_lines(ledger))
        gradebook.db.commit()
        results = [r for r in everything if not ledger.is_double(r.student, r.assignment)]
        table = marks_table(results, typed.own_columns)
        ledger.save()
        ledger.write_table(table)
        write_atomically(ledger.out / "totals.csv", totals_table(results))
        doubles = [result for result in everything if result not in results]
        written = write_pages(ledger.out, results, doubles, show_hidden_tests)
        for result in doubles:
            print(f"Left out: {result.student.label}, whose student has another row.")
        print(*_summary(ledger, results), *dict.fromkeys(remarks + typed.remarks), sep="\n")
        if filling:
            content, lines = filling.fill_in(results)
            write_atomically(ledger.out / _GRADEBOOK, content)
            print(*map(_printable, lines), f"To import: {ledger.out / _GRADEBOOK}", sep="\n")
        elif (ledger.out / _GRADEBOOK).exists():
            print(f"{_GRADEBOOK} is of an earlier run. To bring it up to date, give --gradebook.")
    for other in ledger.out.glob("marks.*"):
        if other.suffix in (".xlsx", ".xls", ".ods", ".numbers"):
            print(f"{other.name} is not read. To have its marks taken in, save it as marks.csv.")
    print(f"Marks: {ledger.out / 'marks.csv'}\nTotals: {ledger.out / 'totals.csv'}")
    if written:
        print(f"Written answers: {ledger.out / 'written'}")
    print(f"Feedback: {ledger.out / 'feedback'}")


def _summary(ledger: Ledger, results: list[Result]) -> list[str]:
    """Each student's total, and then all that the marker must still decide."""
    lines = []
    to_do = []
    first_rows: dict[tuple[Person, str], Result] = {}
    for result in results:
        who = f"{result.student.label}, {result.assignment}"
        total = f"{result.points:g} of {result.possible - result.unmarked:g}"
        left = f", and {result.unmarked:g} to mark." if result.unmarked else "."
        lines.append(" ".join([f"{who}: {total}{left}", *result.notes]))
        first = first_rows.setdefault((result.entry.person, result.assignment), result)
        if first is not result:  # release 0.2 made a student of each file
            to_do.append(
                f"Check {who}: {first.student.label} is the same student. To drop one of the two, "
                "type auto over its marks by hand, and delete its comments."
            )
        for row in result.rows:
            if row.check:
                remedy = _REMEDIES.get(row.check, "Give a new mark, in marks.csv.")
                to_do.append(f"Check {row}: {row.check} {remedy}")
        if paths := sorted({path for each in result.entry.waiting.values() for path in each}):
            to_do.append(f"Choose for {who}: the latest copy cannot be told. Run this again with")
            to_do += [f"    {'or ' if i else ''}--choose {quoted(p)}" for i, p in enumerate(paths)]
            if result.entry.copy:
                before = quoted(str(ledger.received(result.student, result.assignment)))
                to_do.append("    Until then, the copy that was marked before counts. To keep it:")
                to_do.append(f"    --choose {before}")
    to_do += _anonymous_beside_named(results)
    return [_printable(line) for line in lines + to_do]


def _printable(line: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", line)


def _anonymous_beside_named(results: list[Result]) -> list[str]:
    """A line on each assignment that came from Canvas both with its students' names and without."""
    on_canvas = [result for result in results if result.entry.person.platform == "Canvas"]
    anonymous = {result.assignment for result in on_canvas if result.entry.person.is_anonymous}
    named = {result.assignment for result in on_canvas if not result.entry.person.is_anonymous}
    return [
        f"Check {assignment}: it has anonymous and named hand-ins from Canvas, which are not "
        "joined. A student who is in both has two rows, so import only one of them."
        for assignment in sorted(anonymous & named)
    ]
