# Whole cells in stacks, with a new survey.
name: neuron3d
seed_everything: 0
model:
  class_path: lightning_tracker.training.Tracker
  init_args:
    agent:
      class_path: lightning_tracker.agent.Agent
      init_args:
        views:
          class_path: lightning_tracker.agent.Views
          init_args:
            shapes: [[5, 7, 7], [7, 7, 7], [7, 5, 5]] # ahead, aside, up
            spacing: 1.0
    supervised_networks:
      survey:
        class_path: lightning_tracker.networks.StackSurvey
      crops: 3
      graphs: 0
      rate: 2.5
    agents: 256
    minibatch: 384
    learning_rate: 1.5e-3
data:
  class_path: lightning_tracker.training.SimulatedScenes
  init_args:
    structure:
      class_path: lightning_tracker.simulation.Neuron
      init_args: {size: 112, depth: 72, anisotropy: [1.3, 10], radius: [0.7, 4.5], axons: 0.15, trunks: 0.06}
    scenes: 96
    rollouts: 30
    held_out: 16
trainer:
  max_epochs: 13
  devices: 1
  callbacks:
    - class_path: lightning_tracker.callbacks.Overlays
