# Vessels in flat images, from the simulator alone.
name: vessel
seed_everything: 0
model:
  class_path: lightning_tracker.training.Tracker
  init_args:
    agent:
      class_path: lightning_tracker.agent.Agent
      init_args: {loops: true}
data:
  class_path: lightning_tracker.training.SimulatedScenes
  init_args:
    structure:
      class_path: lightning_tracker.simulation.Vessel
    scenes: 160
    held_out: 96
trainer:
  max_epochs: 18
  devices: 1
  callbacks:
    - class_path: lightning_tracker.callbacks.Curriculum
      init_args: {start: 0.5, coverage: 75}
    - class_path: lightning_tracker.callbacks.Overlays
