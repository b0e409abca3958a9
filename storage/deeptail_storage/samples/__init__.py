"""Tables with a row for each person, and matching people between files."""
