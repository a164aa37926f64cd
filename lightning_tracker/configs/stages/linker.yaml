# What the recipes' stages `linker` extend: the linker alone learns, from the graphs of a finished survey.
name: linker
seed_everything: 2
model:
  class_path: lightning_tracker.training.Tracker
  init_args:
    supervised_networks: {crops: 0, graphs: 4, traced: 96, memory: 16, rate: 500}
    agents: 32
    minibatch: 32
    learning_rate: 2.0e-6 # the agent stays as it is
    muon: false
data:
  class_path: lightning_tracker.training.SimulatedScenes
  init_args: {scenes: 96, rollouts: 10}
trainer: {max_epochs: 6, check_val_every_n_epoch: 3, devices: 1}
