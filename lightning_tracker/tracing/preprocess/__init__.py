"""The step preprocess: paint over artefacts, and make the fibres bright on dark however they were imaged."""
