"""Showing users' text."""


def printable(text: str) -> str:
    """Text with its control characters, and any bytes that are not UTF-8, written as escapes."""
    return "".join(c if c.isprintable() else _escaped(c) for c in text)


def _escaped(character: str) -> str:
    if "\udc80" <= character <= "\udcff":  # How Python holds such a byte of a file name.
        return f"\\x{ord(character) - 0xDC00:02x}"
    return character.encode("unicode_escape").decode()
