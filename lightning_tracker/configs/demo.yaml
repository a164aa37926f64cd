# A small agent that learns to follow plain axons in half a minute.
name: demo
seed_everything: 0
model:
  class_path: lightning_tracker.training.Tracker
  init_args:
    agent:
      class_path: lightning_tracker.agent.Agent
      init_args:
        network:
          class_path: lightning_tracker.agent.Network
          init_args: {widths: [192, 128]}
    supervised_networks: {crops: 0, graphs: 0} # the bundled survey and linker, as they are
    traced_images: 2
    agents: 256
    minibatch: 512
    learning_rate: 0.005
data:
  class_path: lightning_tracker.training.SimulatedScenes
  init_args:
    structure:
      class_path: lightning_tracker.simulation.Axon
    scenes: 64
    rollouts: 12
    held_out: 24
trainer:
  max_epochs: 4
  accelerator: cpu # networks this small leave a GPU nothing to gain
  devices: 1
  callbacks:
    - class_path: lightning_tracker.callbacks.Curriculum
    - class_path: lightning_tracker.callbacks.Overlays
