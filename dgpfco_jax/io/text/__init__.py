"""Tables in text files, read as people save them and written for other programs."""
