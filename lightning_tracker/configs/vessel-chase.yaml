# The bundled `vessel` model: the result of `--config vessel`, fine-tuned on retinal photographs. See its card.
extends: finetune
name: vessel-chase
model:
  init_args:
    minibatch: 1024
    companions: {crops: 6, graphs: 2, traced: 32, memory: 7, rate: 2.0}
data:
  init_args:
    structure:
      class_path: lightning_tracker.simulation.Vessel
    fold: null
    crop: 320
    scenes: 96
    rollouts: 14
    held_out: 24
trainer:
  max_epochs: 6
  callbacks:
    - class_path: lightning_tracker.callbacks.Overlays
    - class_path: lightning_tracker.callbacks.FineTune
      init_args: {learning_rate: 0.001, simulated: 0.3}
