# The bundled `bundles` model, from simulated fields of many animals and labs. All are charted, so nothing is guessed.
extends: bundles
name: bundles-wide
model:
  init_args:
    contrastive: 0
    alpha: 0.12 # so that the default threshold is about where Dice is best, on held-out fields
data:
  init_args:
    animals: 0
    fields: 1200
    patch: 192
    batch_size: 6
    batches: 400
    tone: 0.08
trainer:
  max_epochs: 13
  callbacks:
    - {class_path: lightning_tracker.bundles.ensembling.TemporalEnsembling, remove: true}
