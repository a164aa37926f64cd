# Axons and other neurites in flat images, from the simulator alone.
name: axon
seed_everything: 0
model:
  class_path: lightning_tracker.training.Tracker
data:
  class_path: lightning_tracker.training.SimulatedScenes
  init_args:
    structure:
      class_path: lightning_tracker.simulation.Axon
trainer:
  max_epochs: 50
  devices: 1
  callbacks:
    - class_path: lightning_tracker.callbacks.Curriculum
    - class_path: lightning_tracker.callbacks.Overlays
