# The bundled `membranes` model:  lightning-tracker fit --config membranes --data.folders "[DIR,...]"
name: membranes
seed_everything: 0
model:
  class_path: lightning_tracker.boundaries.training.MembraneModule
data:
  class_path: lightning_tracker.boundaries.training.LabelledSections
trainer:
  max_epochs: 12
  devices: 1
  log_every_n_steps: 20
