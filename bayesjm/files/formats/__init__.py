"""Read the files of other programs. Each reader is imported only when a file needs it."""
