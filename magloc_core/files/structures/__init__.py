"""Molecules from PDB and mmCIF files."""
