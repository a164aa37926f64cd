"""The step survey: map all that might be a fibre or a soma, and cut the skeleton of the fibres into segments."""
