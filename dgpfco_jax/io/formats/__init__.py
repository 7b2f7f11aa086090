"""Files of every kind that holds a table, each read into the one `Table`."""
