# The bundled `membranes` model:  lightning-tracker fit --config membranes
#   --data.folders "[DIR,...]" --data.pixel_size 0.004
name: membranes
seed_everything: 0
model:
  class_path: lightning_tracker.em.boundaries.training.MembraneModule
  init_args:
    network:
      class_path: lightning_tracker.networks.UNet
      init_args:
        widths: [32, 64, 96, 128]
data:
  class_path: lightning_tracker.em.boundaries.training.LabelledSections
  init_args:
    crop: 128
    batch_size: 12
trainer:
  max_epochs: 40
  devices: 1
  log_every_n_steps: 20
