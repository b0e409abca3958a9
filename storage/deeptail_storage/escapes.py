"""Escaping names from users' files, so that neither a terminal nor a spreadsheet acts on them."""


def printable(text: str) -> str:
    """Write tabs, line breaks, terminal codes and other invisible characters as Python escapes."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def cell(text: str) -> str:
    """Escape text as one field of a tab-separated file, so that no spreadsheet takes it for a formula."""
    text = printable(text)
    if text.lstrip().startswith(("=", "+", "-", "@")):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
