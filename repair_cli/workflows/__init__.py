"""The operations: files in, a report out. Nothing here prints."""
