"""Before the four steps: take out what is no specimen, and show the fibres bright, however they were imaged."""
