"""States as flat dicts of arrays, in every format that has been released."""
