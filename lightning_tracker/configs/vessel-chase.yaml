# The bundled `vessel` model: the result of `--config vessel`, fine-tuned on retinal photographs. See its card.
extends: finetune
name: vessel-chase
data:
  init_args:
    structure:
      class_path: lightning_tracker.vessel.Vessel
    fold: null
    crop: 320
    scenes: 128
    rollouts: 20
    held_out: 48
trainer:
  max_epochs: 7
  callbacks:
    - class_path: lightning_tracker.callbacks.Overlays
    - class_path: lightning_tracker.callbacks.FineTune
      init_args: {learning_rate: 0.001, simulated: 0.3}
