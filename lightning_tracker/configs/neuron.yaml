# Whole cells among their neighbours, with a new survey and linker.
name: neuron
seed_everything: 0
model:
  class_path: lightning_tracker.training.Tracker
  init_args:
    supervised_networks:
      survey:
        class_path: lightning_tracker.networks.Survey
      linker:
        class_path: lightning_tracker.networks.Linker
      crops: 5
      graphs: 2
      traced: 88
      memory: 16
      rate: 1.0
    agents: 256
    minibatch: 512
data:
  class_path: lightning_tracker.training.SimulatedScenes
  init_args:
    structure:
      class_path: lightning_tracker.simulation.Neuron
    scenes: 112
    rollouts: 20
    held_out: 32
trainer:
  max_epochs: 15
  devices: 1
  callbacks:
    - class_path: lightning_tracker.callbacks.Overlays
