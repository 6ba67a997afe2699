"""From a file or a data frame to named columns of text, and from those to numbers."""
