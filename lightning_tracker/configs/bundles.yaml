# The recipe of Sundaresan et al. from scratch, on a simulated miniature brain. For your own sections, add --data.folder DIR.
name: bundles
seed_everything: 0
model:
  class_path: lightning_tracker.bundles.training.BundleModule
data:
  class_path: lightning_tracker.bundles.data.TracerSections
trainer:
  max_epochs: 12
  devices: 1
  log_every_n_steps: 20
  callbacks:
    - class_path: lightning_tracker.bundles.ensembling.TemporalEnsembling
