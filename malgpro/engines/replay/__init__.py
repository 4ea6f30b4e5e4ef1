"""The torch engine's fast path: record one step of one path, and replay it on all paths."""
