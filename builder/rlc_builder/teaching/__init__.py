"""`rlc teach` and `rlc forget`: single mistakes fixed in a bank whose other content stays as it is."""
