"""What happens to a key file on its way into a Secret.

Each layer is a pair of functions: one puts it on, and one takes it off as an app would. The second is strict, and fails
on a file that does not have the layer.
"""

import base64
import json
import textwrap


def replacing(new):
    def undo(text):
        assert new in text and "\n" not in text.replace(new, ""), f"its line breaks are not all {new!r}"
        return text.replace(new, "\n")

    return lambda text: text.replace("\n", new), undo


def between(before, after, apply=str, undo=str):
    def take_off(text):
        assert text.startswith(before) and text.endswith(after), f"it is not between {before!r} and {after!r}"
        return undo(text[len(before) : len(text) - len(after)])

    return lambda text: before + apply(text) + after, take_off


MANGLINGS = {
    "none": (str, str),
    "crlf": replacing("\r\n"),
    "escaped": replacing("\\n"),
    "blank lines": replacing("\n\n"),
    "indented": replacing("\n    "),
    "quoted": between("'", "'"),
    "env file": between("export JWT_KEY=", "\n", json.dumps, json.loads),
}


def text_encoding(name, mark):
    def undo(data):
        assert data.startswith(mark), "it has lost its byte-order mark"
        return data[len(mark) :].decode(name).encode()

    return lambda data: mark + data.decode().encode(name), undo


def unwrap_lines(data):
    lines = data.splitlines()
    assert data.endswith(b"\n") and all(len(line) <= 76 for line in lines), "it is not in lines"
    return strict_base64(b"".join(lines))


def strict_base64(data):
    return base64.b64decode(data, validate=True)


def in_lines(data):
    return "".join(line + "\n" for line in textwrap.wrap(base64.b64encode(data).decode(), 60)).encode()


BINARY_ENCODINGS = {
    "none": (bytes, bytes),
    "base64": (base64.b64encode, strict_base64),
    "base64 in lines": (in_lines, unwrap_lines),
    "base64 twice": (
        lambda data: base64.b64encode(base64.b64encode(data)),
        lambda data: strict_base64(strict_base64(data)),
    ),
    "hex": (lambda data: data.hex().encode(), lambda data: bytes.fromhex(data.decode())),
}
ENCODINGS = BINARY_ENCODINGS | {
    "bom": text_encoding("utf-8", b"\xef\xbb\xbf"),
    "utf-16le": text_encoding("utf-16-le", b"\xff\xfe"),
    "utf-16be": text_encoding("utf-16-be", b"\xfe\xff"),
}
