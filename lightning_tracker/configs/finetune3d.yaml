# Fine-tune the `axon3d` model on your own stacks:  lightning-tracker fit --config finetune3d --data.folder DIR
extends: finetune
name: finetune3d
data:
  init_args:
    structure:
      class_path: lightning_tracker.simulation.Axon
      init_args: {size: 80, depth: 48, radius: [0.8, 3.5]}
    crop: 80
    scenes: 64
    held_out: 24
trainer:
  max_epochs: 6
  callbacks:
    - class_path: lightning_tracker.callbacks.FineTune
      init_args: {weights: axon3d}
