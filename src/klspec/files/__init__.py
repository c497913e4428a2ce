"""Reading and writing users' files. Nothing here unpickles, and nothing is left half written."""
