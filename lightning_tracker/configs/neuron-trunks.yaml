# A further step for `axon`: all three networks learn on, with more trunks among the cells.
extends: neuron
name: neuron-trunks
model:
  init_args:
    learning_rate: 7.0e-4
    supervised_networks: {crops: 9, graphs: 2, traced: 48, rate: 2.5}
data:
  init_args:
    structure:
      init_args: {trunks: 0.3}
    scenes: 160
    held_out: 12
trainer:
  max_epochs: 17
