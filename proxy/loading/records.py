"""Finding the records of arrays, JSON Lines and concatenated documents, in any mixture, as JSON or from mongosh."""

import re
from collections.abc import Iterator
from typing import Any, Final

from proxy.base.shell_syntax import ShellSyntaxError
from proxy.base.text_files import TextStream
from proxy.loading.documents import BadRecord, Parser, Record
from proxy.loading.dumps import read_dump
from proxy.loading.recovery import closed_early, skip_broken
from proxy.loading.sources import Source
from proxy.loading.window import Window

AS_WINDOWS_1252: Final = "the text is not UTF-8, and was read as Windows-1252"

_LONGEST_RECORD: Final = 2**27
# Concatenated files keep their byte-order marks, and JSON text sequences have a separator of their own.
_GAP: Final = re.compile("[ \t\n,;\xa0\ufeff\x1e]*")
_PROMPT: Final = r"(?:[\w-]+ |\[[\w: -]+\] ){0,4}[\w:-]*> ?"
_MORE: Final = 'Type "it" for more'
_NOISE: Final = re.compile(
    r"(?://|#)[^\n]*|/\*(?s:.*?)(?:\*/|(?P<unclosed>\Z))"  # Comments.
    r"|(?:`{3,}|~{3,})[ \w+-]*"  # A Markdown fence.
    rf"|{_MORE}\s+{_PROMPT}it$|{_PROMPT}(?:(?:db\.\w+\.(?:find|findOne|aggregate)\(.*\);?|it) *)?$",
    re.MULTILINE,
)
_LOG_LINE: Final = re.compile(r"\[[^\[\]{}\n]+\] *\w")
_SHORTENED: Final = "mongosh left this part out: print with EJSON.stringify, or export with mongoexport"
_HINTS: Final = (
    (re.compile("[\u2018\u2019\u201c\u201d]"), 'it needs straight double quotes (")'),
    (re.compile(r"(Object|Array)\]|\.\.\. \d+ more "), _SHORTENED),
    (re.compile(_MORE), "mongosh printed only the first documents"),
    (re.compile("undefined"), "undefined is a deprecated BSON type, which cannot be stored unchanged"),
)


def read_records(source: Source) -> Iterator[Record | BadRecord]:
    if source.is_dump:
        last = 0
        for record in read_dump(source.stream):
            last = record.line
            yield record
        array_line = None
    else:
        reader = _RecordReader(TextStream(source.stream))
        while reader.find_record():
            yield reader.take_record()
        last, array_line = reader.window.line, reader.array_line
    if source.damage is not None:
        yield BadRecord(last, source.damage)
    elif array_line is not None:
        yield BadRecord(array_line, "this array is never closed: the file may be cut short")


class _RecordReader:
    def __init__(self, text: TextStream) -> None:
        self.window = Window(text.read)
        self.array_line: int | None = None
        """Where the array that holds the records was opened."""
        self._text = text
        self._parser = Parser()
        self._indent = 0
        self._line_of_last = 0

    def find_record(self) -> bool:
        window = self.window
        while gap := window.match(_GAP):
            window.advance(gap.end())
            mark = window.text[window.position : window.position + 1]
            if mark != "{" and (noise := window.match(_NOISE)) and noise["unclosed"] is None:
                window.advance(noise.end())
                continue
            if mark != ("[" if self.array_line is None else "]"):
                break
            if mark == "[" and window.match(_LOG_LINE):
                break
            self.array_line = window.line if mark == "[" else None
            window.advance(window.position + 1)
        if window.line != self._line_of_last:
            # Remember how far records are indented. A line that does not begin with a brace is the rest of a broken
            # record, and so may raise that indentation but not lower it.
            self._indent = window.column - 1 if mark == "{" else max(self._indent, window.column - 1)
        return window.position < len(window.text)

    def take_record(self) -> Record | BadRecord:
        line = self.window.line
        try:
            value, end = self._parse()
        except ShellSyntaxError as error:
            return self._skip(self._describe(error), error.index)
        except RecursionError:
            return self._skip("it nests too deeply", self.window.position)
        except ValueError as error:
            return self._skip(str(error).partition(";")[0], self.window.position)
        text = self.window.text[self.window.position : end]
        in_array, is_json = self.array_line is not None, self._parser.is_json
        if closed_early(self.window.text, self.window.position, end, in_array=in_array, is_json=is_json):
            return self._skip("it is not one whole document: check its braces", end)
        self.window.advance(end)
        self._line_of_last = self.window.line
        try:
            if (repaired := self._text.repair(text)) is not None:
                value, _ = self._parser.parse(repaired)
                self._parser.notes.add(AS_WINDOWS_1252)
            return Record(line, value, self._parser.encode(value), self._parser.notes)
        except ValueError as error:
            return BadRecord(line, str(error))

    def _parse(self) -> tuple[Any, int]:
        window = self.window
        while True:
            try:
                value, end = self._parser.parse(window.text, window.position)
                if window.sees_beyond(end):
                    return value, end
            except ShellSyntaxError as error:
                reached = len(window.text) if error.unterminated else error.index
                if reached - window.position > _LONGEST_RECORD:
                    raise ValueError(f"it does not end within {_LONGEST_RECORD:,} characters") from None
                if window.sees_beyond(reached):
                    raise

    def _describe(self, error: ShellSyntaxError) -> str:
        text = self.window.text
        if error.index >= len(text) or error.unterminated:
            return "the file ends inside it"
        line, column = self.window.locate(error.index)
        cause = next((hint for pattern, hint in _HINTS if pattern.match(text, error.index)), error)
        return f"{'not JSON' if self._parser.is_json else 'unreadable'} at line {line}, column {column}: {cause}"

    def _skip(self, reason: str, fault: int) -> BadRecord:
        window = self.window
        line = window.line
        skipped = skip_broken(window, fault, self._indent, in_array=self.array_line is not None)
        self._line_of_last = window.line
        if skipped.left_array:
            self.array_line = None
        if skipped.last_line > line:
            reason += f"; skipped through line {skipped.last_line}"
        elif skipped.to_line_end and self.array_line is not None and line == self.array_line:
            reason += "; skipped the rest of the line"
        return BadRecord(line, reason)
