"""Named arrays and JSON on disk, with their format versions. Nothing here knows what the names mean."""
