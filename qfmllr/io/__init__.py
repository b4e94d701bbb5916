"""Every file format. Our own lie here; those of other projects have a folder each."""
