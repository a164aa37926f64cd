# A further step for `vessel3d`: its linker alone learns, from the graphs of the finished survey.
extends: vessel3d
name: vessel3d-links
model:
  init_args:
    agents: 32
    minibatch: 32
    learning_rate: 2.0e-6 # the agent stays as it is
    supervised_networks: {crops: 0, graphs: 4, traced: 96, memory: 16, rate: 700}
data:
  init_args:
    scenes: 96
    rollouts: 6
    held_out: 4
trainer:
  max_epochs: 8
