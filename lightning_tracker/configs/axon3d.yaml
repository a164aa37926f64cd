# Axons and other neurites in stacks, from the simulator alone.
extends: axon
name: axon3d
model:
  init_args:
    agent:
      class_path: lightning_tracker.agent.Agent
      init_args:
        views:
          class_path: lightning_tracker.agent.Views
          init_args:
            shapes: [[5, 7, 7], [7, 7, 7], [7, 5, 5]] # ahead, aside, up
            spacing: 1.0
data:
  init_args:
    structure:
      init_args:
        size: 80
        depth: 48
        radius: [0.8, 3.5]
    scenes: 112
    rollouts: 24
    held_out: 32
trainer:
  callbacks:
    - class_path: lightning_tracker.callbacks.Curriculum
      init_args: {start: 0.6, step: 0.4, coverage: 70}
  max_epochs: 48
