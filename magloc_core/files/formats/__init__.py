"""MagLoc's own files. docs/formats.md describes them."""
