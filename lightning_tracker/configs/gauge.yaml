# The bundled `gauge`:  lightning-tracker fit --config gauge --data.folders "[DIR,...]" --data.pixel_size 0.004
name: gauge
seed_everything: 0
model:
  class_path: lightning_tracker.em.boundaries.gauge_training.GaugeModule
data:
  class_path: lightning_tracker.em.boundaries.gauge_training.ScaledSections
  init_args:
    crop: 96
    batch_size: 32
    simulated: 0.3
trainer:
  max_epochs: 8
  devices: 1
  log_every_n_steps: 20
