# Fine-tune on your own images:  lightning-tracker fit --config finetune --data.folder DIR [--weights NAME_OR_FILE]
name: finetune
seed_everything: 0
model:
  class_path: lightning_tracker.training.Tracker
data:
  class_path: lightning_tracker.training.LabelledImages
  init_args:
    structure:
      class_path: lightning_tracker.simulation.Axon
    scenes: 96
    rollouts: 16
    held_out: 32
trainer:
  max_epochs: 14
  devices: 1
  callbacks:
    - class_path: lightning_tracker.callbacks.Overlays
    - class_path: lightning_tracker.callbacks.FineTune
