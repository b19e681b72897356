"""`rlc console`: a web app in which people find wrong answers, fix them, and release the fixes."""
