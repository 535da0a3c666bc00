"""Recordings: from files, archives and commands to samples."""
