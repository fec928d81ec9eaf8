"""What microscopes write. These formats are only read; the result is OME-TIFF."""
