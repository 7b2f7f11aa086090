"""What builds the files that come with the package. Only the commands `build-…` import it."""
