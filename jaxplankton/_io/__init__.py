"""Files: written whole or not at all, with a format version, and with users' text kept as text."""
