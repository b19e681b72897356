"""The one way to publish a version or move a tag without undoing what others did. It needs no torch."""
