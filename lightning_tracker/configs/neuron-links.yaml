# A further step for `axon`: its linker alone learns on, from the graphs of the finished survey.
extends: neuron
name: neuron-links
model:
  init_args:
    agents: 32
    minibatch: 32
    learning_rate: 2.0e-6 # the agent stays as it is
    supervised_networks: {crops: 0, graphs: 4, traced: 110, rate: 1000}
data:
  init_args:
    structure:
      init_args: {trunks: 0.22}
    scenes: 128
    rollouts: 6
    held_out: 8
trainer:
  max_epochs: 13
