# The last step to the bundled `axon` model: all three networks learn on, slowly, with more trunks among the cells.
extends: neuron
name: neuron-trunks
model:
  init_args:
    learning_rate: 5.0e-4
    companions: {crops: 6, graphs: 3, traced: 112}
data:
  init_args:
    structure:
      init_args: {trunks: 0.25}
    scenes: 144
    held_out: 12
trainer:
  max_epochs: 14
