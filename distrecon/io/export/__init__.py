"""Write a volume for other programs, one slice at a time. docs/export.md describes the files."""
